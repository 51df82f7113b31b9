"""The estimator on a made-up approach whose true queue is known exactly."""

import pytest
from msgspec import structs

from corridor.errors import InputError
from edge_agent.replay.recording import RecordingEstimator, replay_recording
from edge_agent.sensing import SensingSettings, TrafficEstimator
from edge_agent.settings import RecordingSettings
from sim.wiring import VehicleFix
from tests.support.approach import FILE_VPH, LOOP, RED_S, STOP_BAR, error_veh, estimator_with, simulate
from tests.support.cabinet import CORRIDOR


@pytest.mark.parametrize(
    ("detectors", "share"),
    [((STOP_BAR, LOOP), 0.1), ((STOP_BAR, LOOP), 0.0), ((STOP_BAR,), 0.5), ((), 0.7)],
    ids=["both", "no BSMs", "stop bar", "BSMs only"],
)
def test_the_queue_is_known_from_any_source(detectors, share):
    ends = simulate(estimator_with(*detectors), 20, share)
    on_file = [(true, structs.replace(each, queue_veh=FILE_VPH * RED_S / 3600)) for true, each in ends]
    assert error_veh(ends) <= 1.5 < error_veh(on_file)


@pytest.mark.parametrize("share", [0.0, 0.3])
def test_a_queue_is_followed_past_a_short_loop_that_lies_between_two_standing_cars(share):
    detectors = structs.replace(STOP_BAR, length_m=1.8), structs.replace(LOOP, setback_m=21.3, length_m=1.8)
    ends = simulate(estimator_with(*detectors), 16, share, detectors=detectors)[4:]
    true_veh = sum(each.true_veh for each in ends)
    assert true_veh > 5 * len(ends)  # Three cars fill the lane as far as the loop.
    assert sum(each.forecast.queue_veh for each in ends) == pytest.approx(true_veh, rel=0.2)


def test_a_sender_parked_up_an_empty_approach_adds_nothing_to_the_queue():
    parked = [VehicleFix(0, 425.4, -220.0, 0.0, 0.0, 5.0), VehicleFix(1, 425.4, -317.0, 0.0, 0.0, 5.0)]
    ends = simulate(estimator_with(STOP_BAR, LOOP), 6, flow_vph=100, extra=parked)
    assert max(each.queue_veh - true for true, each in ends) < 2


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
    ends = simulate(estimator, cycles, 0.5)
    estimator.close()
    return [each.queue_veh for _, each in ends]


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
