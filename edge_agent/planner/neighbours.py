"""What adjacent signals tell each other of their plans.

Downstream hears when vehicles will be released, and so can plan for a platoon that has not yet left.
Upstream hears the price of releasing a vehicle at each time: the delay that it would cause at the next signal.
"""

import numpy as np

from corridor.model import Corridor
from edge_agent.planner.foretold import Foretold
from edge_agent.planner.horizon import MIDDLES_S, OUTLOOK_S, STEPS_S, Floats
from edge_agent.planner.lane_groups import signal_lanes
from edge_agent.planner.search import Schedule
from protocols.messages import INTENT_STEP_S, MAX_PRICE_S, Discharge, Intent, LinkPrices

PRICE_FADE_S = 100.0  # the further ahead, the freer the next signal is to plan round a platoon
STALE_S = 30.0
PULL_AWAY_S = 2.0
MEAN_PRICE_GAIN = 0.02
BLUR = 0.05  # how unsure a planned time is, as a share of how far ahead it lies

_AHEAD_S = np.arange(INTENT_STEP_S / 2, OUTLOOK_S, INTENT_STEP_S)


def _blurring(times_s: np.ndarray, spread_s: float) -> Floats:
    """From the planner's steps to a mean around each of these times."""
    widths_s = np.maximum(spread_s + BLUR * times_s, 0.02 * times_s + 0.5)
    weights = np.exp(-0.5 * ((MIDDLES_S[:, None] - times_s) / widths_s) ** 2) * STEPS_S[:, None]
    blurring: Floats = (weights / weights.sum(axis=0)).astype(np.float32)
    return blurring


_RELEASES = _blurring(_AHEAD_S, 0.0) * (INTENT_STEP_S / STEPS_S[:, None])


class _Inbound:
    """A link from a neighbour. Its prices are those of its lane groups, a travel time later."""

    def __init__(self, shares: Floats, travel_s: float) -> None:
        self._shares = shares / shares.sum()
        arrivals_s = (_AHEAD_S + travel_s)[_AHEAD_S + travel_s < OUTLOOK_S - 10]
        self._fades = np.exp(-arrivals_s / PRICE_FADE_S)
        self._blurring = _blurring(arrivals_s, 1.0 + 0.06 * travel_s)
        self._mean_s, self._count = 0.0, 0

    def prices_s(self, by_group_s: Floats) -> tuple[int, ...]:
        """Less their usual level, so that holding traffic beyond the horizon gains nothing."""
        prices_s = self._shares @ by_group_s
        self._count += 1
        self._mean_s += max(MEAN_PRICE_GAIN, 1 / self._count) * (
            prices_s @ STEPS_S / OUTLOOK_S - self._mean_s
        )
        return tuple(np.rint((prices_s @ self._blurring - self._mean_s) * self._fades).astype(int).tolist())


class Neighbours:
    def __init__(self, corridor: Corridor, signal_id: int) -> None:
        signal = corridor.signal(signal_id)
        self._corridor_id = corridor.id
        self._owners = {
            node: owner.id for node, owner in corridor.node_owners().items() if owner is not signal
        }
        lanes = signal_lanes(signal)
        self._outbound: dict[tuple[int, int], Floats] = {}  # the share of each lane group that takes a link
        for at, row in enumerate(lanes):
            for movement in row.group.movements:
                if movement.to_node in self._owners and movement.volume_vph:
                    link = signal.node_of(row.approach), movement.to_node
                    shares = self._outbound.setdefault(link, np.zeros(len(lanes), np.float32))
                    shares[at] += movement.volume_vph / row.group.volume_vph
        self._inbound = {
            (approach.from_node, signal.node_of(approach)): _Inbound(
                np.array(
                    [(row.group.volume_vph + 1) * (row.approach is approach) for row in lanes], np.float32
                ),
                approach.length_m / approach.speed_mps + PULL_AWAY_S,
            )
            for approach in signal.approaches
            if approach.from_node in self._owners
        }
        self.downstream_signals = {self._owners[node] for _, node in self._outbound}
        self._groups = len(lanes)
        self._heard: dict[tuple[int, int], tuple[float, Floats]] = {}
        self.unsent: Schedule | None = None
        self.foretold = Foretold(signal, self._owners)

    def on_discharge(self, discharge: Discharge) -> None:
        if discharge.corridor != self._corridor_id or discharge.intent is None:
            return
        self.foretold.on_intent(discharge.signal, discharge.intent)
        for each in discharge.intent.prices:
            link = each.from_node, each.to_node
            if link in self._outbound and self._owners[each.to_node] == discharge.signal and each.prices_s:
                self._heard[link] = (
                    discharge.intent.start_s,
                    np.array(each.prices_s[: len(_AHEAD_S)], np.float32),
                )

    def prices_s(self, now_s: float) -> Floats:
        """By lane group and step: what a vehicle that leaves then will cost downstream, beyond the usual."""
        prices_s = np.zeros((self._groups, len(STEPS_S)), np.float32)
        for link, (start_s, series_s) in self._heard.items():
            if abs(now_s - start_s) < STALE_S:
                times_s = _AHEAD_S[: len(series_s)] + (start_s - now_s)
                prices_s += self._outbound[link][:, None] * np.interp(MIDDLES_S, times_s, series_s, right=0)
        return prices_s

    def intent(self) -> Intent | None:
        """The latest schedule, once."""
        schedule, self.unsent = self.unsent, None
        if schedule is None:
            return None
        releases_veh: dict[int, Floats] = {}
        for (_, node), shares in self._outbound.items():
            releases_veh[node] = (
                releases_veh.get(node, np.float32(0)) + shares @ schedule.leaving_veh @ _RELEASES
            )
        by_group_s = schedule.model.arrival_prices_s(schedule.green, schedule.queue_veh).clip(0, MAX_PRICE_S)
        return Intent(
            start_s=schedule.time_s,
            hundredths_veh={
                node: tuple(np.rint(100 * series).clip(0, 10_000).astype(int).tolist())
                for node, series in releases_veh.items()
            },
            prices=tuple(
                LinkPrices(from_node=from_node, to_node=to_node, prices_s=link.prices_s(by_group_s))
                for (from_node, to_node), link in self._inbound.items()
            ),
            weighted=self.foretold.departures,
        )
