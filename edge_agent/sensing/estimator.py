"""The estimator of one signal. It reads no clock and no socket: the same inputs give the same outputs."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import msgspec
import numpy as np

from corridor.model import Corridor
from corridor.plan import phase_mask
from edge_agent.observations import ControllerSample, Outlook
from edge_agent.radio import Tracker
from edge_agent.sensing import learned
from edge_agent.sensing.approach import ApproachModel
from edge_agent.sensing.clock import ClockOffset
from edge_agent.sensing.connected import ConnectedVehicles
from edge_agent.sensing.demand import DemandFilter, Tally
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.forecast import Greens, queue_series, standing_queue
from edge_agent.sensing.health import DetectorWatch
from edge_agent.sensing.outflow import REPORT_INTERVAL_S, Outflow
from edge_agent.sensing.penetration import Penetration
from edge_agent.sensing.queue import GroupQueue
from edge_agent.sensing.settings import SensingSettings
from edge_agent.sensing.upstream import UpstreamFeed
from protocols.messages import INTENT_STEP_S, MAX_STEPS, Discharge, GroupForecast, SensingHealth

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
        self._watches = [DetectorWatch(model, self._bank) for model in self._models]
        self._demand = DemandFilter([model.flow_per_s for model in self._models])
        self._outflow = Outflow(self._models)
        self._own_nodes = {node.id for node in signal.nodes}
        self._owners = {node: owner.id for node, owner in corridor.node_owners().items()}
        feeding = {
            self._owners.get(each.from_node) for each in signal.approaches if each.from_node is not None
        }
        self.upstream_signals = tuple(sorted(each for each in feeding if each not in (None, signal_id)))
        for model in self._models:
            for queue in model.groups:
                queue.rival = self._rival(model, queue)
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
        self._heard_share = 0.0

    def _rival(self, model: ApproachModel, queue: GroupQueue) -> GroupQueue | None:
        """The through traffic that a turn must give way to, when it is not protected."""
        movement = queue.group.main_movement
        if movement.turn == "through" or not (movement.permitted_phases or movement.right_on_red):
            return None
        heading_deg = (
            movement.exit_heading_deg if movement.turn == "right" else model.approach.heading_deg + 180
        )
        node = self._signal.node_of(model.approach)
        for other in self._models:
            aligned = abs((other.approach.heading_deg - heading_deg + 180) % 360 - 180) < 45
            if aligned and other is not model and self._signal.node_of(other.approach) == node:
                return next(
                    (each for each in other.groups if each.group.main_movement.turn == "through"), None
                )
        return None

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
        for model in self._models:
            model.restart()
            model.review_detectors(self._bank.poll_interval_s)
            self._probes[model.approach.id].arrived = 0

    def on_discharge(self, discharge: Discharge, now_s: float) -> None:
        if discharge.corridor != self._corridor_id or discharge.signal not in self.upstream_signals:
            return
        for node, hundredths in discharge.hundredths_veh.items():
            if node not in self._own_nodes or not hundredths:
                continue
            if not -2 <= now_s - discharge.start_s - len(hundredths) <= 2 * _STALE_S:
                self._counters["discharges_stale"] += 1
                return
            intent = discharge.intent
            if intent and node in intent.hundredths_veh and abs(now_s - intent.start_s) <= 2 * _STALE_S:
                planned = np.repeat(intent.hundredths_veh[node], INTENT_STEP_S) / (100 * INTENT_STEP_S)
                for feed, _ in self._feeds(discharge.signal, node):
                    feed.on_plan(round(intent.start_s), planned)
            self._feed(discharge.signal, node, round(discharge.start_s), [each / 100 for each in hundredths])

    def _feeds(self, source: int, node: int) -> Iterator[tuple[UpstreamFeed, ApproachModel]]:
        for model in self._models:
            approach = model.approach
            if model.feed is None or approach.from_node is None or self._signal.node_of(approach) != node:
                continue
            if self._owners.get(approach.from_node) == source:
                yield model.feed, model

    def _feed(self, source: int, node: int, start_s: int, vehicles: Sequence[float]) -> None:
        for feed, model in self._feeds(source, node):
            feed.on_departures(start_s, vehicles, model.flow_per_s)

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
        while self._second + 1 <= min(now_s, self._polled_s + _STALE_S):
            self._step()

    def _step(self) -> None:
        self._second = second = self._second + 1
        greens, yellows = self._shown
        self._shown = self._showing
        for probes in self._probes.values():
            probes.step(second, greens, yellows)
        self._outflow.step()
        if len(self._own_nodes) > 1 and second % REPORT_INTERVAL_S == 0:
            for node, recent in self._outflow.recent.items():
                self._feed(self._signal.id, node, second - len(recent), list(recent))
        cycle_s = second - self._cycle_start_s
        green_ended = greens & self._cycle_mask and not self._shown[0] & self._cycle_mask
        if cycle_s >= _MAX_CYCLE_S or (green_ended and cycle_s >= _MIN_CYCLE_S):
            self._close_cycle(cycle_s)
        if second - self._reviewed_s >= _REVIEW_S:
            self._review(second - self._reviewed_s)

    def _review(self, elapsed_s: int) -> None:
        """Check the sources."""
        self._reviewed_s = second = self._second
        bsms = self._tracker.counters["bsms"]
        self._bsm_per_s, self._reviewed_bsms = (bsms - self._reviewed_bsms) / elapsed_s, bsms
        flow_per_s = sum(model.flow_per_s for model in self._models)
        self._heard_share = self._penetration.heard_share(second - self._heard_s, flow_per_s)
        blind_s = 0.0 if self._bank.prompt(second) else self._bank.poll_interval_s
        for model, watch, probes in zip(self._models, self._watches, self._probes.values(), strict=True):
            watch.review(second, elapsed_s, self._shown[0], probes.crossed)
            probes.crossed = 0
            model.connected_share = self._heard_share
            model.count_gain = 1 / (1 - self._clock.missed_share)
            model.review_detectors(blind_s)

    def _close_cycle(self, cycle_s: int) -> None:
        """Learn from the cycle that has ended."""
        self._cycle_start_s = self._second
        tallies = []
        connected = vehicles = 0.0
        for model, probes in zip(self._models, self._probes.values(), strict=True):
            tally = model.close_cycle(cycle_s, probes.behind_loops())
            if model.has_counts:
                connected += probes.arrived * tally.exposure_s / cycle_s
                vehicles += tally.vehicles
            else:
                connected += _STOP_WEIGHT * probes.ahead_connected + _FILE_WEIGHT * probes.arrived
                vehicles += _STOP_WEIGHT * probes.ahead_veh + _FILE_WEIGHT * model.flow_per_s * cycle_s
                heard = self._heard_share >= _MIN_PENETRATION
                tally = Tally(probes.arrived * heard, self._heard_share * cycle_s * heard)
            probes.arrived, probes.ahead_connected, probes.ahead_veh = 0, 0.0, 0.0
            tallies.append(tally)
        self._penetration.update(connected, vehicles, cycle_s)
        self._demand.update(tallies, cycle_s)
        for model, flow_per_s in zip(self._models, self._demand.flows_per_s, strict=True):
            model.flow_per_s = flow_per_s
            model.share_out()
            if model.feed is not None:
                model.feed.review(self._second, cycle_s, list(model.seen_veh)[-cycle_s:])
        self._outflow.share_out()

    def _arrivals(self, horizon_s: int) -> Iterator[tuple[ApproachModel, list[list[float]]]]:
        """For each approach, the arrivals of each of its groups in each coming second."""
        for model, probes in zip(self._models, self._probes.values(), strict=True):
            ahead = model.unconnected_ahead(self._second, horizon_s)
            rows: list[list[float]] = (model.shares * np.fromiter(ahead, float, len(ahead))).tolist()
            probes.add_arrivals(rows, self._second)
            yield model, rows

    def _age_s(self, model: ApproachModel, queue: GroupQueue, now_s: float) -> float:
        """Time since a source last spoke for the group. Without polls even the signal's state is unknown."""
        polled_s = abs(now_s - self._polled_s)
        if model.coverage or queue.stop_bars or self._heard_share >= _MIN_PENETRATION:
            return polled_s
        return max(polled_s, now_s - self._heard_s, 2 * _STALE_S)

    def outlook(self, now_s: float, horizon_s: int) -> dict[str, Outlook]:
        """Each group's point queue and arrivals."""
        outlook = {}
        for model, rows in self._arrivals(max(horizon_s, 1)):
            for queue, row in zip(model.groups, rows, strict=True):
                valid = self._age_s(model, queue, now_s) <= _STALE_S
                outlook[queue.group.id] = Outlook(
                    valid,
                    queue.queue_veh,
                    row,
                    queue.flow_per_s * 3600,
                    queue.sat_flow_per_s * 3600,
                    min(self._second - queue.cleared_s, queue.queue_veh / max(queue.flow_per_s, 0.01)),
                )
        return outlook

    def standing_veh(self, horizon_s: int) -> dict[str, float]:
        """Each group's standing queue: the first figure of a forecast, without the rest."""
        return {
            queue.group.id: standing_queue(model, queue, row)
            for model, rows in self._arrivals(horizon_s)
            for queue, row in zip(model.groups, rows, strict=True)
        }

    def forecast(self, now_s: float, greens: Greens, horizon_s: int) -> tuple[GroupForecast, ...]:
        """`greens` gives each phase's expected greens, as start and end, with any that is showing now."""
        forecasts = []
        for model, rows in self._arrivals(min(max(horizon_s, 1), MAX_STEPS)):
            for queue, row in zip(model.groups, rows, strict=True):
                standing_veh = standing_queue(model, queue, row)
                series = queue_series(model, queue, standing_veh, row, greens, self._second)
                age_s = self._age_s(model, queue, now_s)
                forecasts.append(
                    GroupForecast(
                        group=queue.group.id,
                        valid=age_s <= _STALE_S,
                        age_s=round(min(age_s, _MAX_AMOUNT), 1),
                        queue_veh=round(standing_veh, 1),
                        queue_sd_veh=round(min(math.sqrt(queue.variance), queue.storage_veh), 1),
                        flow_vph=round(queue.flow_per_s * 3600, 1),
                        sat_flow_vph=round(queue.sat_flow_per_s * 3600, 1),
                        queue_tenths_veh=_scaled(series, 10),
                        arrivals_hundredths_veh=_scaled_sums(row, 100),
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
            self._bank.channels[number].fault = "absent"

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


def _scaled(values: np.ndarray, scale: int) -> tuple[int, ...]:
    return tuple(np.rint(values * scale).clip(0, _MAX_AMOUNT).astype(int).tolist())


def _scaled_sums(values: Sequence[float], scale: int) -> tuple[int, ...]:
    """Round the running total, not each value, or a light flow would round away to nothing."""
    return _scaled(np.diff(np.rint(np.cumsum([0.0, *values]) * scale)), 1)
