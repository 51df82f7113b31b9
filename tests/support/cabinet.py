"""An emulated controller on simulated time, with a conflict monitor and, if asked, an edge agent."""

from msgspec import structs

from corridor.files import example_corridor
from corridor.plan import mask_members
from edge_agent.agent import EdgeAgent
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

    def __init__(self, delivery, signal=EIGHT_PHASE, settings=None, **options):
        super().__init__(signal, **options)
        self.written, self.sent, self.store, self._serial = [], [], MemoryStore(), 0
        self._settings = AgentSettings(delivery=delivery, **settings or {})
        self._link = MemoryLink(self.controller)
        self.restart()

    async def get(self, oids):
        return await self._link.get(oids)

    async def set(self, pairs):
        await self._link.set(pairs)
        self.written += pairs

    def restart(self):
        self.agent = EdgeAgent(CORRIDOR, EIGHT_PHASE.id, self, self._settings, lambda: self.now_s, self.store)

    @property
    def command(self):
        return self.read(ntcip.SYSTEM_PATTERN_CONTROL)

    def order(self, plan, **changes):
        self._serial += 1
        order = PlanOrder(
            corridor=CORRIDOR.id,
            signal=EIGHT_PHASE.id,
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

    async def live(self, seconds, plan=None):
        """With a plan, a coordinator orders it every 50 s."""
        for second in range(seconds):
            if plan and second % 50 == 0:
                self.order(plan)
            self.run(1)
            self.sent += map(messages.decode, await self.agent.tick())
