import itertools
import pickle

import pytest
from msgspec import structs

from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from coordinator.stages.decisions import OperatorOrders
from coordinator.stages.job import solve_stage
from protocols import messages
from protocols.messages import Forecast, GroupForecast, PlanOrder, StageCall, Status, TimedPlan
from protocols.transport import Publication
from tests.support.arterial import arterial

START_S = 1_800_000_000.0
CORRIDOR = arterial(3, eight_phase=(2,))


class Street:
    """Edges that answer every call and run every order, on a simulated clock."""

    def __init__(self, delivery="phase-control", **tuning):
        self.control = CorridorControl(CORRIDOR, Tuning(**tuning), "centre")
        self.now_s = START_S
        self.level = 1.0
        self.silent = set()
        self.statuses = {
            signal.id: Status(
                corridor="test",
                signal=signal.id,
                time_s=START_S,
                mode="adaptive",
                delivery=delivery,
                available=True,
                running=TimedPlan(plan=signal.plan, zero_s=START_S),
                writes_left=100 if delivery == "pattern" else None,
            )
            for signal in CORRIDOR.signals
        }
        self.calls, self.orders, self.decisions, self.jobs = [], [], [], []

    def change(self, signal_id, **changes):
        self.statuses[signal_id] = structs.replace(self.statuses[signal_id], **changes)

    def send(self, message):
        if message.signal not in self.silent:
            self.control.on_message(messages.encode(message), self.now_s)

    def next_job(self):
        for _ in range(200):
            self.now_s += 1
            for status in self.statuses.values():
                self.send(status)
            publications, job = self.control.tick(self.now_s)
            if job:
                self.jobs.append(job)
                return job
            for call in map(messages.decode, publications):
                self.calls.append(call)
                for signal in CORRIDOR.signals:
                    groups = tuple(
                        GroupForecast(
                            group=g.id,
                            queue_veh=0,
                            flow_vph=g.volume_vph * self.level,
                            sat_flow_vph=g.sat_flow_vph,
                        )
                        for _, g in signal.lane_groups()
                    )
                    self.send(
                        Forecast(
                            corridor="test",
                            signal=signal.id,
                            time_s=self.now_s,
                            serial=call.serial,
                            groups=groups,
                        )
                    )
        raise AssertionError("no stage began")

    def stage(self):
        job = self.next_job()
        publications, decision = self.control.finish(
            job, solve_stage(pickle.loads(pickle.dumps(job))), self.now_s
        )
        self.decisions.append(decision)
        orders = {order.signal: order for order in map(messages.decode, publications)}
        for order in orders.values():
            assert isinstance(order, PlanOrder)
            if order.directive == "adaptive" and self.statuses[order.signal].delivery != "shadow":
                self.change(order.signal, running=order.timing)
        self.orders.append(orders)
        return orders


def test_the_two_stages_alternate_twice_a_cycle():
    street = Street()
    for _ in range(12):
        street.stage()
    assert [call.stage for call in street.calls] == ["major", "minor"] * 6
    assert street.decisions[0].delay_after_s < street.decisions[0].delay_before_s
    cycle_s = max(order.timing.plan.cycle_s for order in street.orders[-1].values())
    assert street.calls[-1].time_s - street.calls[-3].time_s == pytest.approx(cycle_s, abs=2)
    for earlier, later in itertools.pairwise(street.orders):
        assert earlier[1].serial < later[1].serial
        life_s = 1.5 * max(order.timing.plan.cycle_s for order in earlier.values())
        assert later[1].time_s < earlier[1].expires_s <= earlier[1].time_s + life_s


def test_the_centralized_variant_solves_everything_with_no_limit():
    street = Street(variant="centralized")
    street.stage(), street.stage()
    assert [(job.problems[0].stage, job.time_limit_s) for job in street.jobs] == [("joint", None)] * 2


def test_a_late_or_failed_solve_sends_nothing():
    street = Street()
    job = street.next_job()
    assert street.control.finish(job, solve_stage(job), job.deadline_s + 0.1) == ([], None)
    assert street.control.finish(street.next_job(), None, street.now_s) == ([], None)
    abandoned = street.next_job()
    street.next_job()
    assert street.control.finish(abandoned, solve_stage(abandoned), street.now_s) == ([], None)
    assert street.control.counters == {"deadlines_missed": 3}


@pytest.mark.parametrize("how", ["silent", "preempted", "rival"])
def test_the_others_do_not_coordinate_with_a_signal_that_dropped_out(how):
    street = Street()
    street.stage()
    before = street.statuses[2]
    if how == "silent":
        street.silent = {2}
    else:
        street.change(
            2, **({"available": False, "mode": "preempted"} if how == "preempted" else {"following": "x"})
        )
    assert set(street.stage()) == {1, 3}
    assert [state.signal.id for state in street.jobs[-1].problems[0].signals] == [1, 3]
    street.silent, street.statuses[2] = set(), structs.replace(before, running=None)
    cycles_s = {order.timing.plan.cycle_s for order in street.stage().values()}
    assert len(street.orders[-1]) == 3
    assert cycles_s <= {max(cycles_s), max(cycles_s) / 2}


def test_a_shadow_signal_gets_advice_that_the_others_do_not_rely_on():
    street = Street()
    street.control.orders = OperatorOrders(directives={1: "shadow", 3: "agency"})
    orders = street.stage()
    assert [orders[i].directive for i in (1, 2, 3)] == ["shadow", "adaptive", "agency"]
    assert [[state.signal.id for state in p.signals] for p in street.jobs[0].problems] == [[2], [1, 2]]


def test_a_fixed_cycle_is_reached_in_steps_and_kept():
    street = Street(max_cycle_step_s=20)
    street.control.orders = OperatorOrders(fixed_cycle_s=134)
    assert [street.stage()[2].timing.plan.cycle_s for _ in range(5)] == [120, 120, 134, 134, 134]
    assert "fixed cycle" in street.decisions[0].reason


def test_a_signal_on_the_agency_plan_at_the_fixed_cycle_is_coordinated_with():
    street = Street()
    street.control.orders = OperatorOrders(directives={2: "agency"}, fixed_cycle_s=100)
    assert street.stage()[2].timing.plan == CORRIDOR.signal(2).plan
    assert [state.pinned for state in street.jobs[0].problems[0].signals] == [False, True, False]


def test_patterns_keep_cycle_and_offsets_during_a_transition():
    street = Street("pattern")
    street.change(1, in_transition=True)
    assert {order.timing.plan.cycle_s for order in street.stage().values()} == {100}
    street.change(1, in_transition=False)
    street.stage()
    assert street.stage()[2].timing.plan.cycle_s != 100


def test_downloads_are_paced_and_stop_with_the_budget():
    street = Street("pattern")
    changed_s = []
    for turn in range(24):
        street.level = (0.4, 1.6)[turn // 2 % 2]
        street.stage()
        decision = street.decisions[-1]
        if decision.stage == "major" and any(signal.before != signal.after for signal in decision.signals):
            changed_s.append(decision.time_s)
    assert len(changed_s) >= 2
    assert min(later - earlier for earlier, later in itertools.pairwise(changed_s)) >= 300
    street.change(2, writes_left=0)
    kept = street.statuses[2].running
    street.now_s += 10
    assert all(street.stage()[2].timing == kept for _ in range(12))


def test_bad_messages_are_counted_and_rivals_noticed():
    street = Street()
    stranger = structs.replace(street.statuses[1], signal=77)
    for publication in (
        Publication("tscs/v1/test/1/status", b"{"),
        Publication("x", b""),
        messages.encode(stranger),
    ):
        street.control.on_message(publication, START_S)
    rival = StageCall(corridor="test", coordinator="other", serial=1, time_s=START_S, stage="major")
    street.control.on_message(messages.encode(rival), START_S)
    assert street.control.counters == {"bad_messages": 3}
    assert street.control.rivals == {"other": START_S}
    assert len(street.stage()) == 3


def test_a_wild_forecast_still_gives_a_valid_plan():
    street = Street()
    street.level = 100.0
    assert all(40 <= order.timing.plan.cycle_s <= 130 for order in street.stage().values())
