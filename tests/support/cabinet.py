"""An emulated controller on simulated time, with a conflict monitor and, if asked, an edge agent."""

from typing import NamedTuple

import pytest
from msgspec import structs

from corridor.files import example_corridor
from corridor.plan import mask_members
from edge_agent.agent import EdgeAgent
from edge_agent.commissioning.controller import check_controller
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import PhaseCommands
from edge_agent.controller.session import MASK_COLUMNS
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore
from protocols import messages
from protocols.messages import PlanOrder, TimedPlan
from protocols.ntcip import objects as ntcip
from sim.emulator import Controller, EmulatorOptions, MemoryLink
from sim.safety import SafetyMonitor

CORRIDOR = example_corridor()
EIGHT_PHASE = CORRIDOR.signal(3)
MIDNIGHT_S = 1_772_582_400


def with_phases(signal, numbers=None, **changes):
    phases = (
        structs.replace(p, **changes) if numbers is None or p.number in numbers else p for p in signal.phases
    )
    return structs.replace(signal, phases=tuple(phases))


BUSY = with_phases(EIGHT_PHASE, recall="max")
PLAN = structs.replace(
    EIGHT_PHASE.plan,
    cycle_s=90,
    offset_s=20,
    splits_s={1: 12, 2: 36, 3: 12, 4: 30, 5: 12, 6: 36, 7: 12, 8: 30},
)
BOTH = pytest.mark.parametrize("delivery", ["pattern", "phase-control"])
NO_PREEMPT = (*ntcip.PREEMPT_CONTROL_STATE, 2), 0  # It changes nothing, and restarts the backup timer.


class Report(NamedTuple):
    everything: str
    problems: str


class Cabinet:
    def __init__(self, signal=EIGHT_PHASE, start_s=MIDNIGHT_S, **options):
        self.now_s, self.monitor, self.greens, self._since_s = start_s, SafetyMonitor(signal), [], {}
        self.controller = Controller(signal, start_s, EmulatorOptions(**options), self._note)

    def _note(self, time_s, shown):
        self.monitor.observe(time_s, shown)
        showing = mask_members(shown.green)
        self.greens += [(n, self._since_s.pop(n), time_s) for n in list(self._since_s) if n not in showing]
        self._since_s = {number: self._since_s.get(number, time_s) for number in showing}

    def run(self, seconds, actuations=(), ped_calls=()):
        self.now_s += seconds
        self.controller.advance(self.now_s, actuations, ped_calls)

    def run_under_central(self, seconds):
        """A central system keeps the backup timer from lapsing."""
        for _ in range(seconds // 5):
            self.write(*NO_PREEMPT)
            self.run(5)

    def read(self, oid):
        return self.controller.get([oid])[0]

    def write(self, oid, value):
        self.controller.set([(oid, value)])

    def spans(self, phase):
        return [(start_s, end_s) for number, start_s, end_s in self.greens if number == phase]

    def last_green_s(self, phase):
        start_s, end_s = self.spans(phase)[-1]
        return round(end_s - start_s, 1)


class Roadside(Cabinet):
    """The agent's every SET is kept in `written`."""

    def __init__(self, delivery, signal=EIGHT_PHASE, settings=None, filed=EIGHT_PHASE, **options):
        """`signal` is what the controller holds, and `filed` what the edge's corridor file says."""
        super().__init__(signal, **options)
        self.filed, self.reply_s, self.requests = filed, 0.0, 0
        self.before_set = lambda pairs: None
        self.written, self.sent, self.store, self._serial = [], [], MemoryStore(), 0
        self.settings = AgentSettings(delivery=delivery, **settings or {})
        self._link = MemoryLink(self.controller)
        self.restart()

    async def get(self, oids):
        self._take_time()
        return await self._link.get(oids)

    def _take_time(self):
        self.requests += 1
        if self.reply_s:
            self.run(self.reply_s)

    async def set(self, pairs):
        self._take_time()
        self.before_set(pairs)
        await self._link.set(pairs)
        self.written += pairs

    def restart(self):
        signals = tuple(self.filed if each.id == self.filed.id else each for each in CORRIDOR.signals)
        corridor = structs.replace(CORRIDOR, signals=signals)
        self.agent = EdgeAgent(corridor, self.filed.id, self, self.settings, self.clock, self.store)

    def clock(self):
        return self.now_s

    @property
    def masks(self):
        return PhaseCommands(*(self.read((*column, 1)) for column in MASK_COLUMNS))

    @property
    def status(self):
        return next(each for each in reversed(self.sent) if isinstance(each, messages.Status))

    @property
    def alarms(self):
        return {each.kind: each.text for each in self.status.alarms}

    async def probe(self, seconds=3):
        """All that `tscs probe` says of the controller, and the part of it that needs attention."""

        async def pause():
            self.run(0.2)

        ledger = Ledger(self.store, self.filed.id)
        found = await check_controller(self, self.filed, self.settings, ledger, self.clock, pause, seconds)
        return Report(*(" | ".join(map(" ".join, rows)) for rows in (found, [e for e in found if e.action])))

    @property
    def command(self):
        return self.read(ntcip.SYSTEM_PATTERN_CONTROL)

    def order(self, plan, **changes):
        self._serial += 1
        order = PlanOrder(
            corridor=CORRIDOR.id,
            signal=self.filed.id,
            coordinator="main",
            serial=self._serial,
            time_s=self.now_s,
            expires_s=self.now_s + 150,
            stage="major",
            timing=TimedPlan(plan=plan, zero_s=MIDNIGHT_S),
        )
        publication = messages.encode(structs.replace(order, **changes))
        self.agent.on_message(publication)
        return publication

    async def live(self, seconds, plan=None, **changes):
        """With a plan, a coordinator orders it every 50 s."""
        for second in range(seconds):
            if plan and second % 50 == 0:
                self.order(plan, **changes)
            self.run(1)
            self.sent += map(messages.decode, await self.agent.tick())


async def controlled(delivery, signal=BUSY, **options):
    site = Roadside(delivery, signal, **options)
    await site.live(2)
    await site.live(250 if delivery == "pattern" else 50, PLAN)
    assert (site.agent.mode, bool(site.agent.authority.confirmed)) == ("adaptive", True), site.agent.reason
    return site
