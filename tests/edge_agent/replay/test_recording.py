"""Damaged recordings. That a sound one gives its forecasts again is tested with the estimator."""

import math
import struct
import zlib

import msgspec
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corridor.errors import InputError
from corridor.utdf import import_corridor, read_utdf
from edge_agent.observations import ControllerSample, DetectorCounts
from edge_agent.replay.recording import RecordingEstimator, replay_recording
from edge_agent.sensing import SensingSettings
from edge_agent.settings import RecordingSettings
from protocols.messages import Discharge
from tests.support.cases import CASES, mutated

START = 12  # bytes of magic and version
ODD = (0, -1, 1, 255, 2**31, 2**63 - 1, 1e300, -1e300, math.inf, math.nan, "", b"{", None, [], {})


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recording")
    corridor = import_corridor(read_utdf(CASES / "utdf/base.csv"), [1, 2]).corridor
    estimator = RecordingEstimator(corridor, 1, SensingSettings(), RecordingSettings(directory=str(folder)))
    datagram = bytes.fromhex((CASES / "radio/clean.hex").read_text().split()[0])
    for second in range(1000, 1030):
        counts = DetectorCounts(1.0, second, {1: second % 2}, {1: 0.3})
        estimator.on_sample(ControllerSample(second, 0b100010, 0, detectors_on=second % 4, counts=counts))
        estimator.advance(second)
        if second % 10 == 9:
            estimator.on_datagram(datagram, second)
            sent = Discharge(
                corridor=corridor.id, signal=2, time_s=second, start_s=second - 2, hundredths_veh={1: (5, 9)}
            )
            estimator.on_discharge(sent, second)
            estimator.forecast(second, {2: [(second, second + 9)]}, 30)
    estimator.close()
    return folder / "scratch.rec", (folder / "00000001.rec").read_bytes()


def entries(data):
    at = START
    while at < len(data):
        end = at + 8 + int.from_bytes(data[at : at + 4])
        yield msgspec.msgpack.decode(data[at + 8 : end])
        at = end


def framed(data, values):
    bodies = map(msgspec.msgpack.encode, values)
    return data[:START] + b"".join(struct.pack(">II", len(body), zlib.crc32(body)) + body for body in bodies)


def outcome(path, data):
    path.write_bytes(data)
    try:
        return list(replay_recording(path))
    except InputError as error:
        assert str(error).startswith(str(path))
        return []


def test_a_recording_with_no_version_is_known_to_be_another_estimators(recorded):
    path, data = recorded
    header, *rest = entries(data)
    assert [each.same_version for each in outcome(path, data)] == [True] * 3
    assert [each.same_version for each in outcome(path, framed(data, [header[:-1], *rest]))] == [False] * 3


@settings(max_examples=60)
@given(st.data())
def test_damaged_bytes_give_forecasts_or_a_named_error(recorded, draws):
    path, data = recorded
    found = outcome(path, draws.draw(mutated(data)))
    assert {each.forecast.time_s for each in found} <= {1009, 1019, 1029}


def _places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from _places(value[key])


@settings(max_examples=200)
@given(st.randoms(use_true_random=True))
def test_odd_values_behind_a_right_checksum_give_forecasts_or_a_named_error(recorded, rng):
    path, data = recorded
    values = list(entries(data))
    kind = rng.choice(sorted({entry[0] for entry in values}))
    holder, key = rng.choice(list(_places(rng.choice([entry for entry in values if entry[0] == kind]))))
    holder[key] = rng.choice(ODD)
    assert len(outcome(path, framed(data, values))) <= 3
