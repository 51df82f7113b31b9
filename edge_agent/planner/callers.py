"""Calls that the planner places for traffic that no detector calls for, and what the detectors' own calls prove."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence

from edge_agent.observations import Outlook
from edge_agent.planner.lane_groups import GroupService
from edge_agent.planner.rings import RingWatch

UNHEARD_VEH = 2.0  # an estimated queue this long is called for, though its detector is silent
AHEAD_S = 12  # a vehicle is called for this long before it arrives, so that it need not stop
INSIDE_VEH = 2  # One left turner clears the junction in the yellow, but two may not.
SURE_VEH = 0.7  # due within one second, which is a known vehicle or a platoon, and no mere mean flow
STILL_VEH = 0.4  # Below this, the vehicle that was called for has taken another lane, turned off or gone.


class Callers:
    def __init__(self, lanes: Sequence[GroupService], watch: RingWatch) -> None:
        self._lanes, self._watch = lanes, watch
        self._unheard: set[int] = set()
        self._foreseen: set[int] = set()
        self._withdrawn: set[int] = set()  # The controller may still show these.
        self._for_turners: set[int] = set()  # so that a left turn's green can end
        self._clearing: set[int] = set()  # arrows, for those who wait inside the junction
        self._shared_lefts = [
            (row.group.id, permitted, arrow)
            for row in lanes
            for left in row.group.shared_lefts()
            for permitted in left.permitted_phases
            for arrow in left.phases
        ]

    def calls(self) -> set[int]:
        """Each stands until its phase turns green, unless the vehicle that it foresaw does not come."""
        for calls in (self._unheard, self._foreseen, self._for_turners):
            calls.difference_update(self._watch.green_since_s)
        return self._unheard | self._foreseen | self._for_turners

    def clearing_arrows(self, look: Callable[[int], Mapping[str, Outlook]]) -> set[int]:
        """Lagging arrows for those who wait inside the junction, from either side. Each call lasts until all have gone.

        A queue in there creeps up, and a call that lapsed for that moment could miss the end of the green.
        """
        watch, names = self._watch, defaultdict[int, set[str]](set)
        for name, permitted, arrow in self._shared_lefts:
            if permitted in watch.green_since_s and watch.follows(permitted, arrow):
                names[arrow].add(name)
        self._clearing = {
            arrow
            for arrow, served in names.items()
            if sum(look(1)[name].inside_veh for name in served)
            >= (1 if arrow in self._clearing else INSIDE_VEH)
        }
        return self._clearing

    def observe(self, outlook: Mapping[str, Outlook]) -> None:
        """A queue may stand behind a stop-bar zone that has failed, and a vehicle may be known before it gets there."""
        watch, still = self._watch, set()
        # A call for one of these would lengthen the stage that shows, whatever that cost those who wait.
        in_stage = sum(watch.stages[watch.stage()], ()) if watch.green_since_s else ()
        for row in self._lanes:
            seen, number = outlook[row.group.id], row.own_phase
            if not number or row.right_on_red:
                continue
            if seen.past_zone_veh >= STILL_VEH:
                # No detector calls for them. The agency set the zone back to spare the arrow, so gaps will do.
                self._unheard.add((*row.yielding, number)[0])
            due_veh = max(seen.arrivals_veh[:AHEAD_S])
            if number in self._foreseen and max(seen.queue_veh, due_veh) >= STILL_VEH:
                still.add(number)
            if number in watch.called_since_s:
                continue
            if seen.queue_veh >= UNHEARD_VEH if seen.valid else seen.flow_vph > 0:
                self._unheard.add(number)
            # A turn that may also go through gaps will often not need its arrow.
            elif due_veh >= SURE_VEH and number not in in_stage and not (row.protected and row.yielding):
                still.add(number)
        self._withdrawn, self._foreseen = self._foreseen - still, still

    def call_next_stage(self) -> None:
        """A green that nobody waits behind cannot end, so this gives the planner the choice."""
        watch = self._watch
        if not watch.called_since_s:
            stage = watch.stages[(watch.stage() + 1) % len(watch.stages)]
            self._for_turners.add(next(ring[-1] for ring in stage if ring))

    def with_callers(self, outlook: Mapping[str, Outlook]) -> Mapping[str, Outlook]:
        """A detector's call proves that somebody waits, whatever the estimate says."""
        watch, outlook = self._watch, dict(outlook)
        ours = self._foreseen | self._withdrawn | self._for_turners
        for number in watch.called_since_s.keys() - watch.ped_called_since_s.keys() - ours:
            names = [row.group.id for row in self._lanes if row.own_phase == number]
            missing_veh = 1 - sum(outlook[name].queue_veh for name in names)
            if names and watch.phases[number].recall == "none" and missing_veh > 0:
                seen = outlook[names[0]]
                outlook[names[0]] = seen._replace(queue_veh=seen.queue_veh + missing_veh)
        return outlook
