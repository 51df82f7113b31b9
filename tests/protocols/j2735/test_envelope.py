import contextlib

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from protocols import j2735
from protocols.j2735.envelope import envelope_name, frame_of
from tests.support.envelopes import ENVELOPES, log_record
from tests.support.messages import sample_rows

BSM = j2735.write_bsm(1, 2, 3, 400_000_000, -1_000_000_000, 500, 7200, 450)


def found(datagram):
    message_id, data, start, end = j2735.unwrap(datagram)
    return frame_of(message_id, data[start:end])


@settings(max_examples=150)
@given(st.sampled_from([18, 19, 20, 29, 30]), st.binary(min_size=1, max_size=300))
def test_any_frame_comes_out_of_every_envelope(message_id, body):
    frame = frame_of(message_id, body)
    assert [name for name, wrap in ENVELOPES.items() if found(wrap(frame)) != frame] == []


@settings(max_examples=500)
@example(0, 0x17_25_14, "bare")  # The header begins like a BSM's frame.
@example(3, 0x17_20_00, "WSMP")
@given(st.integers(0, 5), st.integers(-900_000_000, 900_000_000), st.sampled_from(["bare", "WSMP", "signed"]))
def test_a_log_record_is_read_wherever_the_vehicle_was(source, latitude, envelope):
    assert found(log_record(ENVELOPES[envelope](BSM), source, latitude)) == BSM


def test_a_frame_whose_bytes_happen_to_read_as_a_log_record_is_still_itself():
    frame = frame_of(j2735.BSM, log_record(BSM)[3:])
    assert found(frame) == frame


def test_every_real_datagram_reads_the_same_inside_a_log_record():
    for row in sample_rows("bsm") + sample_rows("spat") + sample_rows("priority"):
        if row["kind"] != "invalid" and not row["envelope"].startswith(("log26", "spat_body")):
            datagram = bytes.fromhex(row["hex"])
            assert found(log_record(datagram, source=0)) == found(datagram)


@pytest.mark.parametrize(
    ("envelope", "name"),
    [
        ("bare", "bare frame"),
        ("signed", "IEEE 1609.2 signed"),
        ("one byte, WSMP", "a vendor's header"),
        ("one byte, length", "a length prefix"),
        ("log record, WSMP", "a log record"),
    ],
)
def test_the_outermost_layer_is_named(envelope, name):
    assert envelope_name(ENVELOPES[envelope](BSM)) == name


@settings(max_examples=1500)
@given(
    st.sampled_from([wrap(BSM) for wrap in ENVELOPES.values()]),
    st.lists(
        st.tuples(st.integers(0, 100), st.integers(0, 2), st.binary(max_size=3)), min_size=1, max_size=3
    ),
)
def test_a_damaged_envelope_gives_a_message_within_it_or_the_one_error(datagram, edits):
    for place, length, new in edits:
        datagram = datagram[:place] + new + datagram[place + length :]
    with contextlib.suppress(j2735.MalformedError):
        _, data, start, end = j2735.unwrap(datagram)
        assert 0 <= start <= end <= len(data) <= len(datagram) and envelope_name(datagram)
