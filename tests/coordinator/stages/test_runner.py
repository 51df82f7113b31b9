"""Several corridors on one coordinator, on simulated time."""

import asyncio

import pytest
from msgspec import structs

from coordinator.optimizer.tuning import Tuning
from coordinator.solvers import SolveError
from coordinator.stages.control import CorridorControl
from coordinator.stages.runner import Runner
from protocols import messages
from protocols.messages import Forecast, PlanOrder, StageCall, Status
from protocols.transport import Publication
from tests.support.arterial import arterial

NAMES = ("sound", "slow", "failing")


class City:
    def __init__(self, names=NAMES, workers=8):
        self.now_s, self.sent, self.decisions, self.workers = 1e9, [], [], workers
        self.controls = {name: CorridorControl(self._street(name), Tuning(), "main") for name in names}
        self.runner = Runner(
            "main", self.controls, self, self.sent.append, self.decisions.append, lambda: self.now_s
        )

    @staticmethod
    def _street(name):
        signal = arterial(1, east_vph=600 + 150 * (ord(name[0]) % 4)).signals[
            0
        ]  # so that their cycles differ
        return structs.replace(arterial(1), id=name, signals=(structs.replace(signal, name=name),))

    async def run(self, function, job, timeout_s):
        name = job.problems[0].signals[0].signal.name
        if name == "failing":
            raise SolveError("it broke")
        if name == "slow":
            await asyncio.Event().wait()
        return function(job)

    async def live(self, seconds):
        for _ in range(seconds):
            self.now_s += 1
            for name in self.controls:
                sender = {"corridor": name, "signal": 1, "time_s": self.now_s}
                status = Status(**sender, mode="adaptive", delivery="phase-control", available=True)
                seen = len(self.sent)
                self.runner.on_message(messages.encode(status))
                for call in map(messages.decode, self.sent[seen:]):
                    self.runner.on_message(messages.encode(call))
                    self.runner.on_message(messages.encode(Forecast(**sender, serial=call.serial, groups=())))
            await asyncio.sleep(0)
        self.runner.tick()


async def test_a_slow_or_failing_corridor_costs_only_itself():
    city = City()
    city.runner.on_message(Publication("tscs/v1/sound/1/forecast", b"\xff"))
    await city.live(300)
    await city.runner.close()
    orders = [each for each in map(messages.decode, city.sent) if isinstance(each, PlanOrder)]
    assert {each.corridor for each in orders} == {"sound"} and len(orders) >= 6
    assert [bool(each.counters["deadlines_missed"]) for each in city.controls.values()] == [False, True, True]
    assert city.controls["sound"].counters["bad_messages"] == 1
    assert list(city.runner.problems()) == ["corridor failing: the last stage failed: it broke"]


async def test_a_second_coordinator_is_an_alarm_even_under_our_own_name():
    city = City()
    for name in ("other", "main"):
        call = StageCall(corridor="sound", coordinator=name, serial=5, time_s=city.now_s, stage="major")
        city.runner.on_message(messages.encode(call))
    await city.live(1)
    assert list(city.runner.problems_of("sound")) == ["corridor sound is also claimed by: main, other"]
    await city.live(310)
    await city.runner.close()
    assert list(city.runner.problems_of("sound")) == []


@pytest.mark.parametrize(("workers", "at_once"), [(2, 1), (8, 4)])
async def test_corridors_take_turns_at_a_wide_search_and_all_get_their_plans(workers, at_once):
    city = City(tuple("abcd"), workers)

    def counts(name):
        return [each.counters[name] for each in city.controls.values()]

    await city.live(2)
    assert counts("stages") == [1] * 4 and sum(counts("wide_searches")) == at_once
    await city.live(400)
    await city.runner.close()
    assert counts("wide_searches") == [1] * 4 and not any(counts("deadlines_missed"))
