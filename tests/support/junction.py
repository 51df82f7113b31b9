"""Phase control on an emulated controller, with an outlook that the test supplies."""

import math

from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.controller.session import MASK_COLUMNS
from edge_agent.delivery.phase_control import phase_commands
from edge_agent.observations import ControllerSample, Outlook
from edge_agent.planner import GreenPlanner, Limits, Neighbours, maximum_greens_s
from edge_agent.planner.terms import NO_TERMS
from protocols.messages import PlanOrder, TimedPlan
from protocols.ntcip import objects as ntcip
from tests.support.cabinet import MIDNIGHT_S, Cabinet


def outlook(signal, horizon_s, queues_veh=(), arrivals_vps=()):
    """`arrivals_vps` gives some groups a function of the seconds from now. The rest have no traffic."""
    queues_veh, arrivals_vps = dict(queues_veh), dict(arrivals_vps)
    return {
        group.id: Outlook(
            True,
            queues_veh.get(group.id, 0.0),
            [arrivals_vps.get(group.id, lambda _: 0.0)(second) for second in range(horizon_s)],
            group.volume_vph,
            group.sat_flow_vph,
        )
        for _, group in signal.lane_groups()
    }


def with_permitted_lefts(signal, display="circular"):
    def permitted(approach):
        left, through = approach.lane_groups
        turn = structs.replace(left.movements[0], permitted_phases=through.served_by, display=display)
        return structs.replace(approach, lane_groups=(structs.replace(left, movements=(turn,)), through))

    return structs.replace(signal, approaches=tuple(map(permitted, signal.approaches)))


def with_shared_lefts(corridor):
    """A lone two-phase signal, whose arterial turns left from its through lanes. Their arrow, phase 3, lags."""
    (signal,) = corridor.signals

    def shared(approach):
        left, through = approach.lane_groups
        turn = structs.replace(left.movements[0], phases=(3,))
        group = structs.replace(through, movements=(turn, *through.movements))
        return structs.replace(approach, lane_groups=(group,)) if approach.major else approach

    signal = structs.replace(
        signal,
        approaches=tuple(map(shared, signal.approaches)),
        phases=(*signal.phases, structs.replace(signal.phases[1], number=3, dual_entry=False)),
        plan=structs.replace(signal.plan, sequence=(((2, 3), (4,)),), splits_s={2: 48, 3: 12, 4: 40}),
    )
    return structs.replace(corridor, signals=(signal,))


def order_for(corridor, signal_id, **changes):
    return PlanOrder(
        corridor=corridor.id,
        signal=signal_id,
        coordinator="main",
        serial=1,
        time_s=0,
        expires_s=0,
        stage="major",
        timing=TimedPlan(plan=corridor.signal(signal_id).plan, zero_s=MIDNIGHT_S),
        **{"early_end": True, "coordinated": False} | changes,
    )


class Junction(Cabinet):
    """Its queues stand, and call their phases, until the test changes them. Times count from its start."""

    def __init__(self, corridor, signal_id, holds=False, max_greens_s=(), **order):
        self.signal = signal = corridor.signal(signal_id)
        self._limits = Limits(maximum_greens_s(signal) | dict(max_greens_s), holds)
        phases = tuple(
            structs.replace(p, max_green_s=self._limits.max_greens_s[p.number]) for p in signal.phases
        )
        super().__init__(structs.replace(signal, coordinated=False, phases=phases))
        self.unknown, self.unimpeded_s, self.waits_s, self.terms = set(), [], {}, NO_TERMS
        self.queues_veh, self.arrivals_vps, self.inside_veh, self.commands = {}, {}, {}, []
        self.past_zone_veh = {}  # These stand where no detector calls for them.
        self.sight_s = math.inf  # Arrivals further ahead are not known.
        self.neighbours = Neighbours(corridor, signal_id)
        self.planner = GreenPlanner(signal, self.neighbours, self._limits)
        self.order = order_for(corridor, signal_id, **order)

    def _look(self, horizon_s):
        elapsed_s = self.now_s - MIDNIGHT_S
        coming = {
            name: lambda s, rate=rate: rate(elapsed_s + s) * (s < self.sight_s)
            for name, rate in self.arrivals_vps.items()
        }
        seen = outlook(self.signal, horizon_s, self.queues_veh, coming)
        if self.unimpeded_s:
            placed = [sum(int(time_s - elapsed_s) == at for time_s in self.unimpeded_s) for at in range(12)]
            seen["EBT"] = seen["EBT"]._replace(unimpeded_veh=placed)
        return {
            name: each._replace(
                valid=name not in self.unknown,
                waiting_s=self.waits_s.get(name, 0.0),
                inside_veh=self.inside_veh.get(name, 0),
                past_zone_veh=self.past_zone_veh.get(name, 0.0),
            )
            for name, each in seen.items()
        }

    def live(self, seconds):
        for _ in range(seconds):
            self.run(1)
            shown = self.controller.indications
            calls = phase_mask(
                g.served_by[0] for _, g in self.signal.lane_groups() if self.queues_veh.get(g.id)
            )
            sample = ControllerSample(
                self.now_s,
                shown.green,
                shown.yellow,
                calls | self.controller.rings.vehicle_calls,
                self.controller.rings.ped_calls,
                shown.walk,
                shown.ped_clear,
            )
            self.planner.terms = self.terms
            commands = phase_commands(
                self.planner.wishes(sample, self.order, self._look, self.now_s),
                shown.green,
                self._limits.holds,
            )
            self.commands.append(commands)
            masks = commands._replace(call=commands.call | calls)
            self.controller.set(
                [((*column, 1), mask) for column, mask in zip(MASK_COLUMNS, masks, strict=True)]
            )
            self.write(ntcip.SYSTEM_PATTERN_CONTROL, ntcip.FREE_PATTERN)
        assert self.monitor.violations == []

    def ends_s(self, phase):
        return [end_s - MIDNIGHT_S for _, end_s in self.spans(phase)]
