"""The estimator on a made-up approach whose true queue is known exactly."""

import random

import pytest
from msgspec import structs

from corridor.errors import InputError
from corridor.plan import phase_mask
from edge_agent.controller.polling import channels
from edge_agent.replay.poller import EventPoller
from edge_agent.replay.recording import RecordingEstimator, replay_recording
from edge_agent.sensing import SensingSettings, TrafficEstimator
from edge_agent.settings import RecordingSettings
from sim.roadside import Roadside, RoadsideOptions
from sim.wiring import VehicleFix
from tests.support.cabinet import CORRIDOR, MIDNIGHT_S

SIGNAL = CORRIDOR.signal(2)
APPROACH = next(each for each in SIGNAL.approaches if each.id == "NB")  # one through lane, phase 8
STOP_BAR, LOOP = APPROACH.lane_groups[1].detectors
RED_S, CYCLE_S, SPEED_MPS, SPACING_M = 50, 90, APPROACH.speed_mps, 7.5


def simulate(estimator, cycles=12, share=0.1, offset_s=0.0, flow_vph=450, forced=None, extra=()):
    """Newell's car following. Gives the true and the estimated queue at each end of red."""
    chance, cars, on, pairs = random.Random(1), [], set(), []
    roadside = Roadside(CORRIDOR, 1, RoadsideOptions(clock_offset_s=offset_s))
    poller = EventPoller(channels(SIGNAL), MIDNIGHT_S)
    for tenth in range(1, cycles * CYCLE_S * 10):
        time_s, green = MIDNIGHT_S + tenth / 10, tenth / 10 % CYCLE_S >= RED_S
        if chance.random() < flow_vph / 36_000 and (not cars or cars[-1]["m"] < 210):
            cars.append({"m": 230.0, "mps": SPEED_MPS, "id": tenth, "connected": chance.random() < share})
        ahead_m = -1e9
        for car in cars:
            limit_m = max(ahead_m + SPACING_M, 1.0 if car["m"] > 0.9 and not green else -1e9)
            car["mps"] = max(min(SPEED_MPS, car["mps"] + 0.25, (car["m"] - limit_m) / 1.3), 0.0)
            ahead_m = car["m"] = car["m"] - car["mps"] / 10
        cars = [car for car in cars if car["m"] > -70]
        for each in (STOP_BAR, LOOP):
            covered = any(each.setback_m - 5 < car["m"] < each.setback_m + each.length_m for car in cars)
            covered = forced(tenth) if forced and each is LOOP else covered
            if covered != (each.channel in on):
                on ^= {each.channel}
                poller.actuate(time_s, each.channel, covered)
        if tenth % 10:
            continue
        fixes = [
            VehicleFix(c["id"], 425.4, -17.5 - c["m"], c["mps"] * (c["mps"] > 0.1), 0, 5)
            for c in cars
            if c["connected"]
        ]
        for datagram in roadside.step(time_s, [*fixes, *extra])[SIGNAL.id]:
            estimator.on_datagram(datagram, time_s)
        poller.greens = phase_mask([4, 8] if green else [2, 6])
        estimator.on_sample(poller.poll(time_s))
        estimator.advance(time_s)
        if tenth / 10 % CYCLE_S == RED_S - 1:
            found = next(each for each in estimator.forecast(time_s, {}, 100) if each.group == "NBT")
            pairs.append((sum(car["m"] > 0 and car["mps"] < 1.4 for car in cars), found.queue_veh))
    return pairs


def estimator_with(*detectors):
    groups = (APPROACH.lane_groups[1],)
    through = structs.replace(groups[0].movements[0], volume_vph=300)  # The file is a third too low.
    approach = structs.replace(
        APPROACH, lane_groups=(structs.replace(groups[0], detectors=detectors, movements=(through,)),)
    )
    signals = tuple(
        structs.replace(s, approaches=(approach,)) if s is SIGNAL else s for s in CORRIDOR.signals
    )
    return TrafficEstimator(structs.replace(CORRIDOR, signals=signals), SIGNAL.id)


def error_veh(pairs):
    return sum(abs(true - estimate) for true, estimate in pairs[3:]) / len(pairs[3:])


@pytest.mark.parametrize(
    ("detectors", "share"),
    [((STOP_BAR, LOOP), 0.1), ((STOP_BAR, LOOP), 0.0), ((STOP_BAR,), 0.5), ((), 0.7)],
    ids=["both", "no BSMs", "stop bar", "BSMs only"],
)
def test_the_queue_is_known_from_any_source(detectors, share):
    pairs = simulate(estimator_with(*detectors), 20, share)
    assert error_veh(pairs) <= 1.5 < error_veh([(true, 300 * RED_S / 3600) for true, _ in pairs])


@pytest.mark.parametrize("offset_s", [-5.0, 0.0, 3.3])
def test_a_clock_offset_is_recovered(offset_s):
    estimator = estimator_with(STOP_BAR, LOOP)
    simulate(estimator, 10, 0.4, offset_s)
    assert estimator.health().clock_offset_s == pytest.approx(offset_s, abs=0.3)


@pytest.mark.parametrize(
    ("forced", "fault"),
    [(lambda _: True, "stuck"), (lambda _: False, "dead"), (lambda t: t % 4 < 2, "chatter")],
)
def test_a_broken_loop_is_found_and_done_without(forced, fault):
    estimator = estimator_with(STOP_BAR, LOOP)
    pairs = simulate(estimator, 24, 0.5, forced=forced)
    assert fault in estimator.health().detector_faults[LOOP.channel]
    assert error_veh(pairs[12:]) < 2


def test_a_sender_parked_up_an_empty_approach_adds_nothing_to_the_queue():
    parked = [VehicleFix(0, 425.4, -220.0, 0.0, 0.0, 5.0), VehicleFix(1, 425.4, -317.0, 0.0, 0.0, 5.0)]
    pairs = simulate(estimator_with(STOP_BAR, LOOP), 6, flow_vph=100, extra=parked)
    assert max(estimate - true for true, estimate in pairs) < 2


def test_what_is_learned_survives_a_restart_but_not_a_move():
    first, second = estimator_with(STOP_BAR, LOOP), estimator_with(STOP_BAR, LOOP)
    simulate(first, 20, 0.4)
    second.restore(first.learned())
    assert second.health().penetration == first.health().penetration == pytest.approx(0.4, abs=0.12)
    with pytest.raises(InputError):
        TrafficEstimator(CORRIDOR, 1).restore(first.learned())


def record(folder, cycles, max_mb):
    estimator = RecordingEstimator(
        CORRIDOR, 2, SensingSettings(), RecordingSettings(directory=str(folder), max_mb=max_mb)
    )
    pairs = simulate(estimator, cycles, 0.5)
    estimator.close()
    return [estimate for _, estimate in pairs]


def test_a_recording_reproduces_its_forecasts_even_when_cut_short(tmp_path):
    estimates = record(tmp_path, 8, max_mb=1)
    last = sorted(tmp_path.iterdir())[-1]
    last.write_bytes(last.read_bytes()[:-7])
    replayed = list(replay_recording(tmp_path))
    assert [g.queue_veh for each in replayed for g in each.forecast.groups if g.group == "NBT"] == estimates
    assert all(each.as_recorded for each in replayed) and len(list(tmp_path.iterdir())) > 1


def test_a_recording_keeps_within_its_limit_and_damage_is_named(tmp_path):
    record(tmp_path, 45, max_mb=1)
    files = sorted(tmp_path.iterdir())
    assert files[0].stem != "00000001" and sum(each.stat().st_size for each in files) <= 1e6
    files[0].write_bytes(files[0].read_bytes()[:5000] + b"x" * 200_000)
    with pytest.raises(InputError, match="damaged"):
        list(replay_recording(tmp_path))
