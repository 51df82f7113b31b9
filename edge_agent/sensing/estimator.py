"""The estimator of one signal. It reads no clock and no socket: the same inputs give the same outputs."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import msgspec
import numpy as np

from corridor.capacity import stop_loss_s
from corridor.model import Corridor
from corridor.plan import phase_mask
from edge_agent.observations import ControllerSample, Outlook
from edge_agent.radio import Tracker
from edge_agent.sensing import learned
from edge_agent.sensing.ahead import AheadOfZone
from edge_agent.sensing.approach import ApproachModel, rival_of
from edge_agent.sensing.arrivals import ArrivalTable
from edge_agent.sensing.clock import ClockOffset
from edge_agent.sensing.connected import ConnectedVehicles
from edge_agent.sensing.demand import DemandFilter, Tally
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.forecast import Greens, queue_series, standing_queue
from edge_agent.sensing.health import ABSENT, DetectorWatch
from edge_agent.sensing.measures import CycleSums, added
from edge_agent.sensing.outflow import REPORT_INTERVAL_S, Outflow
from edge_agent.sensing.penetration import Penetration
from edge_agent.sensing.queue import GroupQueue
from edge_agent.sensing.settings import SensingSettings
from edge_agent.sensing.turners import waiting_turner
from edge_agent.sensing.unimpeded import HORIZON_S, IN_ZONE, coming_veh, unimpeded_veh
from edge_agent.sensing.upstream import UpstreamFeed
from protocols.messages import Discharge, GroupForecast, SensingHealth
from protocols.messages.forecast import Measured

_STALE_S = 5.0  # without a poll, the signal's state is unknown
_REVIEW_S = 20
_MIN_CYCLE_S, _MAX_CYCLE_S = 50, 270
_MISSED_SHARE = 0.02  # until connected vehicles have tested the loops
_FILE_WEIGHT = 0.05  # of the flow estimate as a count, where there is no other way to the penetration
_STOP_WEIGHT = 0.5  # of the vehicles in front of a stopped one; several may count the same
_MIN_PENETRATION = 0.01
_MAX_AMOUNT = 1e5  # the limit of the messages' fields
_DEFAULTS = SensingSettings()


class TrafficEstimator:
    """Feed it datagrams, polls and upstream discharges as they come, and call `advance` before reading it."""

    def __init__(self, corridor: Corridor, signal_id: int, settings: SensingSettings = _DEFAULTS) -> None:
        self._corridor_id = corridor.id
        self._signal = signal = corridor.signal(signal_id)
        self._tracker = Tracker(corridor, signal_id, settings.radio)
        self._bank = DetectorBank(each for _, group in signal.lane_groups() for each in group.detectors)
        self._clock = ClockOffset(_MISSED_SHARE)
        self._penetration = Penetration()
        self._models = [ApproachModel(each, self._bank, settings.jam_spacing_m) for each in signal.approaches]
        self._probes = {model.approach.id: ConnectedVehicles(model, self._clock) for model in self._models}
        self._arrivals = ArrivalTable(list(zip(self._models, self._probes.values(), strict=True)))
        self._watch = DetectorWatch(self._models)
        self._groups = [(model, queue) for model in self._models for queue in model.groups]
        self._unimpeded = {
            queue: partial(unimpeded_veh, model, self._probes[model.approach.id], model.groups.index(queue))
            for model, queue in self._groups
            if queue.group.main_movement.turn == "through"
        }
        self._demand = DemandFilter([model.flow_per_s for model in self._models])
        self._outflow = Outflow(self._models)
        self._own_nodes = {node.id for node in signal.nodes}
        owners = {node: owner.id for node, owner in corridor.node_owners().items()}
        self._feeds: dict[tuple[int, int], list[UpstreamFeed]] = {}  # by the signal upstream, and our node
        for model in self._models:
            if model.feed is not None and model.approach.from_node in owners:
                link = owners[model.approach.from_node], signal.node_of(model.approach)
                self._feeds.setdefault(link, []).append(model.feed)
        self.upstream_signals = tuple(sorted({source for source, _ in self._feeds} - {signal_id}))
        for model, queue in self._groups:
            queue.rival = rival_of(queue, model, self._models, signal)
        self._turners = {q: each for model, q in self._groups if (each := waiting_turner(model.approach, q))}
        self._ahead = {q: AheadOfZone(q, model.spacing_m) for model, q in self._groups if q.line.setback_m}
        self._shared_lefts = {queue for _, queue in self._groups if queue.group.shared_lefts()}
        # A cycle is counted from one end of the heaviest queue's green to the next.
        signalled = [queue for model in self._models for queue in model.groups if queue.group.served_by]
        heaviest = max(signalled, key=lambda queue: queue.group.volume_vph, default=None)
        self._cycle_mask = phase_mask(heaviest.group.served_by) if heaviest else 0

        self._counters: Counter[str] = Counter()
        self._second = 0  # the model stands at this instant
        self._polled_s = -math.inf
        self._shown = self._showing = (0, 0)  # greens and yellows: at the last step, and at the last poll
        self._heard_s = -math.inf
        self._receipt_offset_s: float | None = None
        self._reviewed_s = self._cycle_start_s = self._reported_s = 0
        self._reviewed_bsms = 0
        self._bsm_per_s = 0.0
        self._heard_share = self._blind_s = 0.0
        self._stepped = (-1, -1)
        self._flow_variances = self._demand.variances()
        self._totals: dict[str, Measured] = {}
        self._green_marks_s = [0.0] * len(self._groups)
        self._watched: set[GroupQueue] = set()  # those that have a source
        self._watched_all_cycle: set[GroupQueue] = set()
        self._review_detectors()

    @property
    def counters(self) -> Counter[str]:
        doubted = sum(probes.doubted for probes in self._probes.values())
        return Counter({**self._tracker.counters, **self._counters, "stops_doubted": doubted})

    def on_datagram(self, data: bytes, received_s: float) -> None:
        self._tracker.on_datagram(data, received_s)

    def on_sample(self, sample: ControllerSample) -> None:
        if not 0 <= sample.time_s - self._polled_s <= _STALE_S:
            self._restart(sample)
        self._polled_s = sample.time_s
        self._showing = sample.greens, sample.yellows
        self._bank.on_sample(sample)
        self._clock.on_poll(sample.time_s, sample.detectors_on)

    def _restart(self, sample: ControllerSample) -> None:
        """The first poll, or the first after an outage or a step of the clock."""
        self._counters["sensing_restarts"] += self._polled_s > 0
        self._second = self._reviewed_s = self._cycle_start_s = self._reported_s = math.floor(sample.time_s)
        self._shown = sample.greens, sample.yellows
        self._bank.restart(sample.time_s)
        self._clock.restart()
        self._outflow.restart()
        for turner in self._turners.values():
            turner.chance = 0.0
        self._heard_s = min(self._heard_s, sample.time_s)
        self._blind_s = self._bank.poll_interval_s
        self._review_detectors()
        for model in self._models:
            model.restart(self._second)
            self._probes[model.approach.id].arrived = 0
        self._green_marks_s = [queue.green_s(self._second) for _, queue in self._groups]
        self._watched_all_cycle = set(self._watched)

    def on_discharge(self, discharge: Discharge, now_s: float) -> None:
        if discharge.corridor != self._corridor_id or discharge.signal not in self.upstream_signals:
            return
        intent = discharge.intent
        for node, hundredths in discharge.hundredths_veh.items():
            for feed in self._feeds.get((discharge.signal, node), ()) if hundredths else ():
                if not -2 <= now_s - discharge.start_s - len(hundredths) <= 2 * _STALE_S:
                    self._counters["discharges_stale"] += 1
                    return
                if intent and node in intent.hundredths_veh and abs(now_s - intent.start_s) <= 2 * _STALE_S:
                    feed.on_plan(round(intent.start_s), intent.hundredths_veh[node])
                feed.on_departures(round(discharge.start_s), [each / 100 for each in hundredths])

    def advance(self, now_s: float) -> None:
        self._tracker.advance(now_s)
        fixes = self._tracker.drain()
        if fixes:
            self._heard_s = now_s
            # Until the detectors have settled the offset, take the radio's delay to be nothing.
            lead_s = fixes[-1].time_s - fixes[-1].received_s
            receipt_s = lead_s if self._receipt_offset_s is None else self._receipt_offset_s
            self._receipt_offset_s = receipt_s + min(max(lead_s - receipt_s, -0.1), 0.1)
            offset_s = self._receipt_offset_s if self._clock.offset_s is None else self._clock.offset_s
            for fix in fixes:
                self._probes[fix.approach].on_fix(fix, fix.time_s - offset_s, now_s)
        while self._second + 1 <= now_s and self._second + 1 <= self._polled_s + _STALE_S:
            self._step()

    def _step(self) -> None:
        self._second = second = self._second + 1
        greens, yellows = shown = self._shown
        active = self._bank.active if shown == self._stepped else -1
        self._stepped, self._shown = shown, self._showing
        for probes in self._probes.values():
            probes.step(second, greens, yellows, active)
        for turner in self._turners.values():
            turner.step(second, greens, yellows)
        for ahead in self._ahead.values():
            ahead.step(second, greens)
        self._bank.active = 0
        self._outflow.step()
        if greens & ~self._shown[0]:
            self._count_caught(greens, self._shown[0])
        if len(self._own_nodes) > 1 and second % REPORT_INTERVAL_S == 0:
            for node, recent in self._outflow.recent.items():
                for feed in self._feeds.get((self._signal.id, node), ()):
                    feed.on_departures(second - len(recent), list(recent))
        cycle_s = second - self._cycle_start_s
        green_ended = greens & self._cycle_mask and not self._shown[0] & self._cycle_mask
        closing = cycle_s >= _MAX_CYCLE_S or (green_ended and cycle_s >= _MIN_CYCLE_S)
        if second - self._reviewed_s >= (_REVIEW_S / 2 if closing else _REVIEW_S):
            self._review(second - self._reviewed_s)
        if closing:
            self._close_cycle(cycle_s)

    def _count_caught(self, greens: int, later_greens: int) -> None:
        """Add up the through vehicles that the yellows now beginning are likely to catch in a dilemma zone."""
        for (_, queue), row in zip(self._groups, self._arrivals.rows(self._second, HORIZON_S), strict=True):
            served = phase_mask(queue.group.served_by)
            if greens & served and not later_greens & served and (placed := self._unimpeded.get(queue)):
                caught_veh = queue.group.through_share * coming_veh(row, placed(self._second))[IN_ZONE].sum()
                queue.sums.caught_veh = (queue.sums.caught_veh or 0.0) + float(caught_veh)

    def _review(self, elapsed_s: int) -> None:
        """Check the sources."""
        self._reviewed_s = second = self._second
        bsms = self._tracker.counters["bsms"]
        self._bsm_per_s, self._reviewed_bsms = (bsms - self._reviewed_bsms) / elapsed_s, bsms
        flow_per_s = sum(model.flow_per_s for model in self._models)
        self._heard_share = self._penetration.heard_share(second - self._heard_s, flow_per_s)
        heard_before, blind_before_s = self._models[0].connected_share, self._blind_s
        self._blind_s = 0.0 if self._bank.prompt(second) else round(self._bank.poll_interval_s, 1)
        crossed = [probes.crossed for probes in self._probes.values()]
        changed = self._watch.review(second, elapsed_s, self._bank.period_s, crossed)
        for model, probes in zip(self._models, self._probes.values(), strict=True):
            probes.crossed = 0
            model.connected_share = self._heard_share
            model.count_gain = 1 / (1 - self._clock.missed_share)
        radio_changed = (heard_before >= _MIN_PENETRATION) != (self._heard_share >= _MIN_PENETRATION)
        if changed or radio_changed or self._blind_s != blind_before_s:
            self._review_detectors()
        elif heard_before != self._heard_share:
            self._arrivals.refresh()

    def _review_detectors(self) -> None:
        """Go on with the sources that work, and note which groups they watch."""
        self._watched.clear()
        for model in self._models:
            model.review_detectors(self._blind_s, self._second)
            for queue, counted in zip(model.groups, model.counted_shares, strict=True):
                if queue.line.zones or counted or self._heard_share >= _MIN_PENETRATION:
                    self._watched.add(queue)
        self._watched_all_cycle &= self._watched
        self._arrivals.refresh()

    def _close_cycle(self, cycle_s: int) -> None:
        """Learn from the cycle that has ended."""
        self._cycle_start_s = second = self._second
        tallies = []
        connected = vehicles = 0.0
        for model, probes in zip(self._models, self._probes.values(), strict=True):
            tally = model.close_cycle(second, cycle_s, probes.behind_loops())
            if tally.exposure_s:
                connected += probes.arrived * tally.exposure_s / cycle_s
                vehicles += tally.vehicles
            else:
                connected += _STOP_WEIGHT * probes.ahead_connected + _FILE_WEIGHT * probes.arrived
                vehicles += _STOP_WEIGHT * probes.ahead_veh + _FILE_WEIGHT * model.flow_per_s * cycle_s
                heard = self._heard_share >= _MIN_PENETRATION
                heard = heard and not model.has_detectors  # or their count, when it comes, has these too
                tally = Tally(probes.arrived * heard, self._heard_share * cycle_s * heard)
            probes.arrived, probes.ahead_connected, probes.ahead_veh = 0, 0.0, 0.0
            tallies.append(tally)
        self._penetration.update(connected, vehicles, cycle_s)
        self._demand.update(tallies, cycle_s)
        for model, flow_per_s in zip(self._models, self._demand.flows_per_s, strict=True):
            model.flow_per_s = flow_per_s
            model.share_out()
            if model.feed is not None:
                free_travel_s = model.approach.length_m / model.speed_mps
                model.feed.review(second, cycle_s, free_travel_s)
        self._flow_variances = self._demand.variances()
        self._outflow.share_out()
        self._arrivals.refresh()
        self._add_to_totals(second - cycle_s, second)

    def _add_to_totals(self, start_s: int, end_s: int) -> None:
        for index, (model, queue) in enumerate(self._groups):
            sums, queue.sums = queue.sums, CycleSums()
            sums.green_s = queue.green_s(end_s) - self._green_marks_s[index]
            self._green_marks_s[index] += sums.green_s
            sums.served_veh *= model.count_gain if queue.line.zones else 1.0
            if queue in self._watched_all_cycle:
                name, stop_s = queue.group.id, stop_loss_s(model.speed_mps)
                self._totals[name] = added(self._totals.get(name), sums, start_s, end_s, stop_s)
        self._watched_all_cycle = set(self._watched)

    def _age_s(self, queue: GroupQueue, now_s: float) -> float:
        """Time since a source last spoke for the group. Without polls even the signal's state is unknown."""
        polled_s = abs(now_s - self._polled_s)
        return polled_s if queue in self._watched else max(polled_s, now_s - self._heard_s, 2 * _STALE_S)

    def outlook(self, now_s: float, horizon_s: int) -> dict[str, Outlook]:
        """Each group's point queue and arrivals. An invalid group's are those of its usual flow."""
        polled = abs(now_s - self._polled_s) <= _STALE_S
        rows = zip(self._groups, self._arrivals.rows(self._second, horizon_s), strict=True)
        return {
            queue.group.id: self._outlook(model, queue, row, polled, now_s) for (model, queue), row in rows
        }

    def _outlook(
        self, model: ApproachModel, queue: GroupQueue, arrivals: Sequence[float], polled: bool, now_s: float
    ) -> Outlook:
        queue_veh, flow_per_s, unimpeded = queue.queue_veh, queue.flow_per_s, self._unimpeded.get(queue)
        name, index, unheard = model.approach.id, model.groups.index(queue), 1 - model.connected_share
        if queue.flowing and not queue.cleared:
            # Departures are only modelled, but connected vehicles are seen.
            queue_veh = unheard * queue_veh + self._probes[name].queued_veh(index, now_s)
        queue_veh += self._ahead_veh(queue)
        waiting_s = queue_veh and min(self._second - queue.cleared_s, queue_veh / max(flow_per_s, 0.01))
        if (turner := self._turners.get(queue)) and turner.chance:
            queue_veh += turner.chance
            waiting_s = max(waiting_s, turner.chance * (self._second - turner.since_s))
        return Outlook(
            polled and queue in self._watched,
            queue_veh,
            arrivals,
            flow_per_s * 3600,
            queue.sat_flow_per_s * 3600,
            waiting_s,
            unimpeded(now_s) if unimpeded else (),
            self._tracker.waiting_inside(name, now_s) if queue in self._shared_lefts else 0,
            self._ahead_veh(queue),
        )

    def standing_veh(self, horizon_s: int) -> dict[str, float]:
        """Each group's standing queue: the first figure of a forecast, without the rest."""
        rows = zip(self._groups, self._arrivals.rows(self._second, horizon_s), strict=True)
        return {queue.group.id: self._standing_veh(model, queue, row) for (model, queue), row in rows}

    def _standing_veh(self, model: ApproachModel, queue: GroupQueue, arrivals: np.ndarray) -> float:
        return standing_queue(model, queue, arrivals) + self._ahead_veh(queue)

    def _ahead_veh(self, queue: GroupQueue) -> float:
        return ahead.vehicles if (ahead := self._ahead.get(queue)) else 0.0

    def _flow_sds_vph(self) -> Iterator[float]:
        for model, variance in zip(self._models, self._flow_variances, strict=True):
            for index, queue in enumerate(model.groups):
                own = variance * queue.share**2 + model.turns.variance(index) * queue.flow_per_s**2
                yield min(3600 * math.sqrt(own), _MAX_AMOUNT)

    def forecast(self, now_s: float, greens: Greens, horizon_s: int) -> tuple[GroupForecast, ...]:
        """`greens` gives each phase's expected greens, as start and end, with any that is showing now."""
        arrivals = self._arrivals.rows(self._second, horizon_s)
        standing = [self._standing_veh(*pair, row) for pair, row in zip(self._groups, arrivals, strict=True)]
        tenths = _whole(10 * queue_series(self._groups, standing, arrivals, greens, self._second))
        # Round the running total, not each value, or a light flow would round away to nothing.
        hundredths = _whole(np.diff(np.rint(100 * arrivals.cumsum(axis=1)), prepend=0.0))
        forecasts = []
        for index, ((_, queue), sd_vph) in enumerate(zip(self._groups, self._flow_sds_vph(), strict=True)):
            age_s = self._age_s(queue, now_s)
            forecasts.append(
                GroupForecast(
                    group=queue.group.id,
                    valid=age_s <= _STALE_S,
                    age_s=round(min(age_s, _MAX_AMOUNT), 1),
                    queue_veh=round(standing[index], 1),
                    queue_sd_veh=round(min(math.sqrt(queue.variance), queue.storage_veh), 1),
                    flow_vph=round(queue.flow_per_s * 3600, 1),
                    flow_sd_vph=round(sd_vph, 1),
                    sat_flow_vph=round(queue.sat_flow_per_s * 3600, 1),
                    queue_tenths_veh=tuple(tenths[index]),
                    arrivals_hundredths_veh=tuple(hundredths[index]),
                    measured=self._totals.get(queue.group.id),
                )
            )
        return tuple(forecasts)

    def discharge(self, now_s: float) -> Discharge | None:
        """What the edges downstream should hear now, if anything."""
        if self._second - self._reported_s < REPORT_INTERVAL_S:
            return None
        self._reported_s = self._second
        series = {
            node: tuple([round(100 * vehicles) for vehicles in recent])
            for node, recent in self._outflow.recent.items()
            if node not in self._own_nodes
        }
        if not series:
            return None
        start_s = self._second - len(next(iter(series.values())))
        return Discharge(
            corridor=self._corridor_id,
            signal=self._signal.id,
            time_s=now_s,
            start_s=start_s,
            hundredths_veh=series,
        )

    def connected_vehicles(self, now_s: float) -> int | None:
        """Those now tracked on the approaches. None if no vehicle has ever been heard."""
        if not self._tracker.counters["bsms"]:
            return None
        return sum(probes.tracked(now_s) for probes in self._probes.values())

    def mark_absent(self, channels: Iterable[int]) -> None:
        """These channels are known to give no data. Each is taken up again if it does."""
        for number in self._bank.channels.keys() & channels:
            self._bank.channels[number].fault = ABSENT
        self._review_detectors()

    def health(self) -> SensingHealth:
        share, offset_s = self._penetration.share, self._clock.offset_s
        return SensingHealth(
            bsm_per_s=round(min(self._bsm_per_s, _MAX_AMOUNT), 1),
            penetration=None if share is None else round(share, 3),
            clock_offset_s=None if offset_s is None else round(offset_s, 2),
            detector_faults={
                number: each.fault for number, each in self._bank.channels.items() if each.fault
            },
        )

    def learned(self) -> bytes:
        return msgspec.json.encode(
            learned.Learned(
                learned.FORMAT_VERSION,
                self._corridor_id,
                self._signal.id,
                self._penetration.share,
                self._clock.missed_share,
                {model.approach.id: learned.of_approach(model) for model in self._models},
            )
        )

    def restore(self, data: bytes) -> None:
        """Take up what `learned` gave before a restart. Raises InputError, and changes nothing, if it cannot."""
        state = learned.decode_learned(data, self._corridor_id, self._signal.id)
        if state.penetration is not None:
            self._penetration.restore(state.penetration)
        self._clock.missed_share = state.missed_share
        for model in self._models:
            if model.approach.id in state.approaches:
                learned.restore_approach(model, state.approaches[model.approach.id])
        self._outflow.share_out()
        self._arrivals.refresh()


def _whole(values: np.ndarray) -> list[list[int]]:
    rows: list[list[int]] = np.rint(values).clip(0, _MAX_AMOUNT).astype(int).tolist()
    return rows
