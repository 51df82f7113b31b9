"""Connected vehicles on one approach, and what each tells of the queue around it.

A vehicle counts as one arrival in its own lane group. Where it stops tells how many are ahead of it. When it
crosses the stop line, all that remain are those that came after it. Messages are not authenticated here, so a
stop is believed only if the vehicle drove up to it and the detectors do not say otherwise.
"""

import math
from collections.abc import Sequence
from operator import mul

import numpy as np

from corridor.capacity import START_LOSS_S
from corridor.geometry import turn_deg
from edge_agent.radio import AT_LINE_M, VehicleFix
from edge_agent.sensing.approach import START_WAVE_MPS, ApproachModel
from edge_agent.sensing.clock import MAX_OFFSET_S, ClockOffset, Passage
from edge_agent.sensing.detectors import VEHICLE_LENGTH_M, Channel
from edge_agent.sensing.queue import GroupQueue
from edge_agent.sensing.staying import StayingShares

_STOPPED_MPS = 1.0
_MOVING_MPS = 4.0
_FREE_SHARE = 0.65  # of the link's speed; a slower vehicle is still speeding up, or has met the queue
_ACCELERATION_MPS2 = 2.0
_SILENCE_S = 7.0
_TURNED_OFF_S = 2.8  # A moving vehicle that has not been on the approach for this long is not expected.
_FIRST_STOP_M = 1.0  # from the stop line to the first bumper
_MOVED_UP_PLACES = 1.5  # more than the error of a position
_SURE_ODDS = 0.8  # of being in a lane group
_PARKED_GRACE_S = 12.0  # after the start wave should have reached it
_NO_PROGRESS_S = 8.0
_CORROBORATION_S = 150.0
_MIN_HEADWAY_PLACE = 4  # nearer the front, start-up time hides the headway
_HEADWAY_PRIOR_VEH = 150.0
_HEADWAY_MEMORY_VEH = 3000.0
_MIN_CRUISE_M = 60.0  # over which a free speed is taken
_UNIMPEDED_MPS = 9.0  # a slower vehicle can stop within any yellow


class _Probe:
    __slots__ = (
        *("arrival_s", "counted_in", "distance_m", "group", "ignored", "loop_s", "marks", "odds", "place"),
        *("progress_m", "progress_s", "rank_veh", "settled", "speed_mps", "time_s", "top_mps", "waits_in"),
        *("cruise_m", "cruise_s", "first_m", "first_s", "heard_s", "stopped_m", "stopped_s"),
    )

    def __init__(self, fix: VehicleFix, time_s: float) -> None:
        self.time_s = self.progress_s = self.heard_s = time_s
        self.distance_m = self.progress_m = fix.distance_m
        self.speed_mps = self.top_mps = fix.speed_mps
        self.first_s, self.first_m = time_s, fix.distance_m
        self.cruise_s = self.cruise_m = 0.0  # covered at a steady speed
        self.stopped_s = self.stopped_m = math.inf  # when it first stopped, and where it last did
        self.odds: Sequence[float] = fix.group_odds
        self.arrival_s = math.inf  # when it would reach the stop line unhindered
        self.settled = False  # it has met the queue, so `arrival_s` stands
        self.loop_s = math.inf  # when it passes the advance loops; nan once it has
        self.ignored = False  # parked, or not where it says
        self.counted_in: Sequence[float] = ()  # the odds with which it entered the queues
        self.marks: list[float] = []  # each group's arrivals up to and including it
        self.waits_in: GroupQueue | None = None
        self.rank_veh = math.nan  # where its stop puts it among the departures, until that has been used
        self.place = 0.0  # in its lane, if it stopped in red

    def has_crossed(self, now_s: float) -> bool:
        """By dead reckoning, since the fix that shows it comes a second or two later."""
        covered_m = max(self.speed_mps * (now_s - self.time_s), AT_LINE_M)
        return self.speed_mps >= _STOPPED_MPS and self.distance_m <= covered_m


class ConnectedVehicles:
    def __init__(self, model: ApproachModel, clock: ClockOffset) -> None:
        self._model = model
        self._clock = clock
        self._probes: dict[int, _Probe] = {}
        self._coming: dict[int, _Probe] = {}  # those that `step` has still to act on
        self._doubted = (-math.inf, 0.0)  # time and distance of the last stop that was not believed
        self._headway_weights = [_HEADWAY_PRIOR_VEH] * len(model.groups)
        self._staying = StayingShares()
        self.arrived = 0
        self.crossed = 0
        self.doubted = 0
        self.ahead_connected = 0.0  # in front of stopped vehicles: the penetration, with no detector at all
        self.ahead_veh = 0.0

    def on_fix(self, fix: VehicleFix, time_s: float, now_s: float) -> None:
        """`time_s` is the fix's own time, on the edge's clock."""
        if fix.exit_heading_deg is not None:
            self._learn_turn(fix.exit_heading_deg, fix.group_odds)
            return
        distance_m, speed_mps = fix.distance_m, fix.speed_mps
        probe = self._probes.get(fix.track)
        if probe is None:
            if distance_m <= 0:
                return
            probe = self._probes[fix.track] = self._coming[fix.track] = _Probe(fix, time_s)
        elif speed_mps > _MOVING_MPS:
            if abs(speed_mps - probe.speed_mps) < 1.5 and not probe.settled and distance_m > _MIN_CRUISE_M:
                probe.cruise_s += time_s - probe.time_s
                probe.cruise_m += (time_s - probe.time_s) * speed_mps
            if distance_m <= self._model.loop_m + 10 and fix.time_s >= self._clock.wanted_s:
                self._time_detectors(probe, fix, time_s)
        probe.time_s, probe.distance_m, probe.speed_mps = time_s, distance_m, speed_mps
        probe.odds, probe.heard_s = fix.group_odds, now_s
        if distance_m <= 0:
            self._cross(fix, probe, now_s)
            return
        if speed_mps > probe.top_mps:
            probe.top_mps = speed_mps
        if distance_m < probe.progress_m - 10:
            probe.progress_m, probe.progress_s, probe.ignored = distance_m, time_s, False
        if speed_mps >= _STOPPED_MPS:
            self._move(probe)
        elif not probe.ignored and (probe.waits_in is None or self._stands_elsewhere(probe)):
            self._release(probe)
            self._stop(probe, now_s)

    def _stands_elsewhere(self, probe: _Probe) -> bool:
        """Whether this is a new stop: a green has left it behind, or it has crept from the through lane into a bay."""
        index = self._likeliest(probe)
        if self._model.groups[index] is not probe.waits_in and probe.odds[index] > _SURE_ODDS:
            return True
        return probe.stopped_m - probe.distance_m > _MOVED_UP_PLACES * self._model.spacing_m

    def _learn_turn(self, heading_deg: float, odds: Sequence[float]) -> None:
        """Count the turn that it made, in the likeliest lane group that has that turn."""
        *_, index, turn = min(
            (round(abs(turn_deg(heading_deg, movement.exit_heading_deg))), -odds[index], index, turn)
            for index, queue in enumerate(self._model.groups)
            for turn, movement in enumerate(queue.group.movements)
        )
        self._model.turns.seen[index][turn] += 1

    def _move(self, probe: _Probe) -> None:
        model = self._model
        if not probe.settled:
            free_mps, speed_mps = model.speed_mps, probe.speed_mps
            if speed_mps >= _FREE_SHARE * free_mps:
                pace_mps = (free_mps + speed_mps) / 2 if speed_mps > free_mps else free_mps
                probe.arrival_s = probe.time_s + probe.distance_m / pace_mps
            elif probe.top_mps >= _FREE_SHARE * free_mps:
                probe.settled = probe.arrival_s < math.inf
            else:
                lost_s = (free_mps - speed_mps) ** 2 / (2 * _ACCELERATION_MPS2 * free_mps)
                probe.arrival_s = probe.time_s + probe.distance_m / free_mps + lost_s
            if speed_mps > _MOVING_MPS and probe.time_s - probe.progress_s > _NO_PROGRESS_S:
                probe.ignored = True
        # Comparison with nan is false, so a vehicle passes the loops only once.
        if (
            model.coverage
            and probe.loop_s > 0
            and (probe.loop_s < math.inf or probe.distance_m > model.loop_m)
        ):
            probe.loop_s = probe.time_s + (probe.distance_m - model.loop_m) / probe.speed_mps

    def _time_detectors(self, probe: _Probe, fix: VehicleFix, time_s: float) -> None:
        """If the vehicle has just been over a row of detectors, tell the clock when."""
        model = self._model
        row: Sequence[Channel] = model.loops.channels or model.main.line.zones
        if not row:
            return
        detector = row[0].detector
        middle_m = detector.setback_m + (detector.length_m - VEHICLE_LENGTH_M) / 2
        if not probe.distance_m > middle_m >= fix.distance_m or time_s - probe.time_s > 2.5:
            return
        if model.loops.channels or probe.odds[model.groups.index(model.main)] > _SURE_ODDS:
            speed_mps = (probe.speed_mps + fix.speed_mps) / 2
            # Speed is known far better than position, so each of the two fixes gives its own answer.
            after_s = (middle_m - fix.distance_m) / speed_mps
            before_s = time_s - probe.time_s - (probe.distance_m - middle_m) / speed_mps
            mask = sum(channel.bit for channel in row)
            self._clock.on_passage(
                Passage(fix.time_s - (after_s + before_s) / 2, row[0].pulse_s(speed_mps), mask)
            )

    def _likeliest(self, probe: _Probe) -> int:
        return probe.odds.index(max(probe.odds))

    def _stop(self, probe: _Probe, now_s: float) -> None:
        model = self._model
        index = self._likeliest(probe)
        queue = model.groups[index]
        standing_in = queue
        if queue.group.bay_lanes == queue.lanes and probe.distance_m > queue.group.bay_length_m:
            standing_in = model.main
        place = max(probe.distance_m - _FIRST_STOP_M, 0.0) / model.spacing_m + 1
        ahead_veh = self._ahead_veh(standing_in, place)
        first = probe.stopped_s == math.inf
        before_wave = now_s - standing_in.green_start_s < probe.distance_m / START_WAVE_MPS + 2
        if standing_in.flowing and first and before_wave:
            rank_veh = standing_in.departed_before_green_veh + ahead_veh
        else:
            rank_veh = standing_in.departed_veh + ahead_veh
        if probe.top_mps < _MOVING_MPS or not self._credible(probe, standing_in, rank_veh, now_s):
            probe.ignored = True
            self.doubted += 1
            return
        probe.settled = True
        probe.arrival_s = min(probe.arrival_s, probe.time_s + probe.distance_m / model.speed_mps)
        if probe.loop_s > 0:
            probe.loop_s = math.inf if probe.distance_m > model.loop_m else probe.loop_s
        if first and not queue.flowing:
            self.ahead_veh += ahead_veh
            self.ahead_connected += queue.held
        probe.waits_in, probe.stopped_m = queue, probe.distance_m
        probe.stopped_s = min(probe.stopped_s, now_s)
        queue.hold(1)
        if standing_in is queue:
            probe.rank_veh = rank_veh
            probe.place = 0.0 if queue.flowing or queue.capacity_per_s else place
            if probe.marks:
                self._place(probe, index)

    def _ahead_veh(self, queue: GroupQueue, place: float) -> float:
        """Drivers join the shortest lane, so the others are as long as this one's was, or one longer."""
        group = queue.group
        ahead_veh = (place - 1) * queue.lanes + (queue.lanes - 1) / 2
        if 0 < group.bay_lanes < group.lanes:
            ahead_veh -= group.bay_lanes * max(place - 1 - group.bay_length_m / self._model.spacing_m, 0.0)
        return ahead_veh

    def _credible(self, probe: _Probe, queue: GroupQueue, rank_veh: float, now_s: float) -> bool:
        model = self._model
        empty = queue.line.sees_presence and queue.line.idle_s(now_s) > 3
        if empty and probe.distance_m > 3 * model.spacing_m:
            return False
        if model.coverage and probe.distance_m > model.loop_m + 5 * model.spacing_m:
            return model.spilled or self._corroborated(probe, now_s)
        coming_veh = queue.flow_per_s * max(min(probe.arrival_s - now_s, 30.0), 0.0)
        surprise_veh = queue.surprise_veh(rank_veh - queue.departed_veh) - coming_veh
        if surprise_veh < 4 * math.sqrt(queue.variance + coming_veh) + 4 * queue.lanes:
            return True
        return self._corroborated(probe, now_s)

    def _corroborated(self, probe: _Probe, now_s: float) -> bool:
        """A second vehicle, elsewhere in the same long queue, makes it real."""
        (doubted_s, doubted_m), self._doubted = self._doubted, (now_s, probe.distance_m)
        apart = abs(doubted_m - probe.distance_m) > self._model.spacing_m
        return apart and now_s - doubted_s < _CORROBORATION_S

    def _regroup(self, probe: _Probe, index: int) -> None:
        """Its lane group is now certain."""
        for other, (queue, odds) in enumerate(zip(self._model.groups, probe.counted_in, strict=True)):
            if abs(moved := (other == index) - odds) > 0.02:
                queue.shift(moved)
        probe.counted_in = [float(other == index) for other in range(len(probe.odds))]

    def _place(self, probe: _Probe, index: int) -> None:
        """Correct the queue by where the vehicle stopped."""
        model = self._model
        queue = model.groups[index]
        self._regroup(probe, index)
        ahead_veh = probe.rank_veh - queue.departed_veh
        behind_veh = queue.arrived_veh - probe.marks[index]
        probe.rank_veh = math.nan
        noise = (
            0.3
            + 0.6 * (queue.lanes - 1) ** 2
            + (0.08 * probe.distance_m / model.spacing_m * queue.lanes) ** 2
        )
        limit_veh = 3 * math.sqrt(queue.variance) + 2 * queue.lanes
        correction_veh = queue.measure(ahead_veh + 1 + behind_veh, noise, limit_veh)
        if model.spilled and probe.distance_m > model.loop_m:
            model.hidden_veh = max(model.hidden_veh + correction_veh, 0.0)

    def _cross(self, fix: VehicleFix, probe: _Probe, now_s: float) -> None:
        model = self._model
        self._release(probe)
        del self._probes[fix.track]
        index = self._likeliest(probe)
        queue = model.groups[index]
        self.crossed += 1
        self._staying.note(probe.first_m, 0.0)
        self._time_passage(probe, queue, now_s)
        if not probe.marks:
            probe.arrival_s, probe.ignored = now_s, False
            return
        self._regroup(probe, index)
        if queue.flowing and not queue.cleared:
            gone_veh = queue.capacity_per_s * max(now_s - probe.time_s - 1, 0.0)
            behind_veh = queue.arrived_veh - probe.marks[index]
            queue.measure(behind_veh - gone_veh, 0.5 + queue.lanes**2 + 0.3 * behind_veh, 2.0 * queue.lanes)
            if probe.place >= _MIN_HEADWAY_PLACE:
                self._learn_headway(
                    index, probe.place, probe.time_s + probe.distance_m / max(probe.speed_mps, 1)
                )

    def _time_passage(self, probe: _Probe, queue: GroupQueue, now_s: float) -> None:
        """Its free speed and its delay, now that it has crossed the stop line."""
        model = self._model
        if probe.cruise_m > _MIN_CRUISE_M and probe.cruise_m > _FREE_SHARE * model.speed_mps * probe.cruise_s:
            model.on_free_speed(probe.cruise_m / probe.cruise_s)
        if probe.stopped_s < queue.ended_s - 5 < now_s - 15:
            queue.overflowed_s = now_s
        if probe.first_m > min(_MIN_CRUISE_M, model.length_m / 2) and not probe.ignored:
            free_mps = model.speed_mps
            lost_s = probe.time_s - probe.first_s - (probe.first_m - probe.distance_m) / free_mps
            lost_s += max(free_mps - probe.speed_mps, 0.0) ** 2 / (2 * _ACCELERATION_MPS2 * free_mps)
            queue.sums.timed_veh += 1
            queue.sums.timed_delay_veh_s += max(lost_s, 0.0)

    def _learn_headway(self, index: int, place: float, crossed_s: float) -> None:
        queue = self._model.groups[index]
        headway_s = (crossed_s - queue.green_start_s - START_LOSS_S) / (place - 0.5)  # by its front
        file_s = queue.lanes * 3600 / queue.group.sat_flow_vph
        if queue.rival is None and 0.6 * file_s < headway_s < 1.5 * file_s:
            self._headway_weights[index] = min(self._headway_weights[index] + place, _HEADWAY_MEMORY_VEH)
            current_s = queue.lanes / queue.sat_flow_per_s
            current_s += (headway_s - current_s) * place / self._headway_weights[index]
            queue.set_sat_flow(queue.lanes / current_s)

    @staticmethod
    def _release(probe: _Probe) -> None:
        if probe.waits_in is not None:
            probe.waits_in.hold(-1)
            probe.waits_in = None

    def step(self, now_s: int, greens: int, yellows: int, active: int) -> None:
        """Move the approach on by one second, with the connected vehicles that arrive in it."""
        if not now_s % 4 and self._probes:
            self._forget(now_s)
        if not self._coming:
            self._model.step(now_s, greens, yellows, active, 0, [])
            return
        over_loops = 0.0
        arriving: list[_Probe] = []
        done = []
        for track, probe in self._coming.items():
            if probe.loop_s <= now_s:
                over_loops += sum(map(mul, probe.odds, self._model.counted_shares))
                probe.loop_s = math.nan
            if probe.marks:
                if not probe.loop_s > 0 or probe.distance_m <= 0 or not self._model.coverage:
                    done.append(track)
            elif probe.arrival_s <= now_s and self._expected(probe, now_s):
                arriving.append(probe)
        for track in done:
            del self._coming[track]
        connected = (
            [sum(odds) for odds in zip(*(probe.odds for probe in arriving), strict=True)] if arriving else []
        )
        self._model.step(now_s, greens, yellows, active, over_loops, connected)
        for probe in arriving:
            self.arrived += 1
            probe.counted_in, probe.settled = probe.odds, True
            probe.marks = [queue.arrived_veh for queue in self._model.groups]
            if probe.waits_in is not None and not math.isnan(probe.rank_veh):
                self._place(probe, self._model.groups.index(probe.waits_in))

    def _forget(self, now_s: float) -> None:
        """Drop vehicles that have gone silent, and stop waiting for those that sit through a green."""
        silent, limit_s = [], _SILENCE_S + abs(self._clock.offset_s or 0.0)
        for track, probe in self._probes.items():
            queue = probe.waits_in
            if abs(now_s - probe.time_s) > limit_s:
                silent.append(track)
            elif queue is not None and queue.flowing and probe.speed_mps < _STOPPED_MPS:
                due_s = queue.green_start_s + probe.distance_m / START_WAVE_MPS + _PARKED_GRACE_S
                if now_s > due_s:
                    self._release(probe)
                    probe.ignored, probe.progress_m = True, probe.distance_m
        for track in silent:
            probe = self._probes.pop(track)
            self._release(probe)
            self._staying.note(probe.first_m, probe.distance_m)
            self._coming.pop(track, None)

    def _expected(self, probe: _Probe, now_s: float) -> bool:
        return not probe.ignored and (probe.settled or now_s - probe.heard_s <= _TURNED_OFF_S)

    def add_arrivals(self, rows: np.ndarray, first: int, now_s: int) -> None:
        """Add each vehicle that is on its way to its groups' arrivals, which are the rows from `first` on."""
        horizon_s = rows.shape[1]
        for probe in self._coming.values():
            due_s = probe.arrival_s - now_s
            if due_s <= horizon_s and not probe.marks and self._expected(probe, now_s):
                second = math.ceil(due_s) - 1 if due_s > 0 else 0
                stays = 1.0 if probe.settled else self._staying.at(probe.distance_m)
                for index, odds in enumerate(probe.odds, first):
                    if odds > 0.01:
                        rows[index, second] += odds * stays

    def unimpeded(self, index: int) -> list[tuple[float, float]]:
        """For each vehicle that moves fast: when it would reach the stop line, and its odds for this group."""
        return [
            (probe.time_s + probe.distance_m / probe.speed_mps, probe.odds[index])
            for probe in self._probes.values()
            if probe.speed_mps > _UNIMPEDED_MPS and not probe.ignored
        ]

    def queued_veh(self, index: int, now_s: float) -> float:
        """Those that have been counted into this group's queue, and will not yet have crossed the stop line."""
        return sum(
            probe.odds[index]
            for probe in self._probes.values()
            if probe.marks and not probe.ignored and not probe.has_crossed(now_s)
        )

    def behind_loops(self) -> int:
        """Connected vehicles that are in the queues, and have not reached the advance loops."""
        return sum(bool(probe.marks) and probe.loop_s > 0 for probe in self._coming.values())

    def tracked(self, now_s: float) -> int:
        return sum(abs(now_s - probe.time_s) <= _SILENCE_S + MAX_OFFSET_S for probe in self._probes.values())
