"""A made-up approach of one lane, whose true queue is known exactly."""

import dataclasses
import random
from typing import NamedTuple

from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.sensing import TrafficEstimator
from protocols.messages import GroupForecast
from sim.roadside import Roadside, RoadsideOptions
from sim.wiring import VehicleFix
from tests.support.cabinet import CORRIDOR, MIDNIGHT_S

SIGNAL = CORRIDOR.signal(2)
APPROACH = next(each for each in SIGNAL.approaches if each.id == "NB")  # one through lane, phase 8
STOP_BAR, LOOP = APPROACH.lane_groups[1].detectors
RED_S, CYCLE_S, SPEED_MPS, SPACING_M = 50, 90, APPROACH.speed_mps, 7.5
FILE_VPH, TRUE_VPH = 300, 450  # The file is a third too low.


class RedEnd(NamedTuple):
    true_veh: int
    forecast: GroupForecast


def simulate(
    estimator,
    cycles=12,
    share=0.1,
    offset_s=0.0,
    flow_vph=TRUE_VPH,
    extra=(),
    detectors=(STOP_BAR, LOOP),
    shown=lambda detector, elapsed_s, covered: covered,
    clock=lambda time_s: time_s,
):
    """Newell's car following. `shown` is what a detector gives; `clock` is a poll's time, or None if it is lost."""
    chance, cars, on, ends = random.Random(1), [], set(), []
    roadside = Roadside(CORRIDOR, 1, RoadsideOptions(clock_offset_s=offset_s))
    poller = EventPoller(channels(SIGNAL), MIDNIGHT_S)
    for tenth in range(1, cycles * CYCLE_S * 10):
        time_s, green = MIDNIGHT_S + tenth / 10, tenth / 10 % CYCLE_S >= RED_S
        if chance.random() < flow_vph / 36_000 and (not cars or cars[-1]["m"] < 210):
            cars.append({"m": 230.0, "mps": SPEED_MPS, "id": tenth, "connected": chance.random() < share})
        cars = _moved(cars, green)
        for each in detectors:
            covered = any(each.setback_m - 5 < car["m"] < each.setback_m + each.length_m for car in cars)
            if shown(each, tenth / 10, covered) != (each.channel in on):
                on ^= {each.channel}
                poller.actuate(time_s, each.channel, each.channel in on)
        if tenth % 10:
            continue
        fixes = [
            VehicleFix(c["id"], 425.4, -17.5 - c["m"], c["mps"] * (c["mps"] > 0.1), 0, 5)
            for c in cars
            if c["connected"]
        ]
        poller.greens = phase_mask([4, 8] if green else [2, 6])
        sample, polled_s = poller.poll(time_s), clock(time_s)
        now_s = polled_s or time_s
        for datagram in roadside.step(time_s, [*fixes, *extra])[SIGNAL.id]:
            estimator.on_datagram(datagram, now_s)
        if polled_s is not None:
            counts = sample.counts and sample.counts._replace(end_s=sample.counts.end_s + now_s - time_s)
            estimator.on_sample(dataclasses.replace(sample, time_s=now_s, counts=counts))
        estimator.advance(now_s)
        if tenth / 10 % CYCLE_S == RED_S - 1:
            found = next(each for each in estimator.forecast(now_s, {}, 100) if each.group == "NBT")
            ends.append(RedEnd(sum(car["m"] > 0 and car["mps"] < 1.4 for car in cars), found))
    return ends


def _moved(cars, green):
    ahead_m = -1e9
    for car in cars:
        limit_m = max(ahead_m + SPACING_M, 1.0 if car["m"] > 0.9 and not green else -1e9)
        car["mps"] = max(min(SPEED_MPS, car["mps"] + 0.25, (car["m"] - limit_m) / 1.3), 0.0)
        ahead_m = car["m"] = car["m"] - car["mps"] / 10
    return [car for car in cars if car["m"] > -70]


def estimator_with(*detectors):
    group = APPROACH.lane_groups[1]
    through = structs.replace(group.movements[0], volume_vph=FILE_VPH)
    approach = structs.replace(
        APPROACH, lane_groups=(structs.replace(group, detectors=detectors, movements=(through,)),)
    )
    signals = tuple(
        structs.replace(s, approaches=(approach,)) if s is SIGNAL else s for s in CORRIDOR.signals
    )
    return TrafficEstimator(structs.replace(CORRIDOR, signals=signals), SIGNAL.id)


def error_veh(ends):
    """The mean, after three cycles in which to settle."""
    return sum(abs(true - forecast.queue_veh) for true, forecast in ends[3:]) / len(ends[3:])
