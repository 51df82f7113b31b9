import contextlib
import json

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from protocols import j2735
from protocols.j2735.bsm import reference_motion
from tests.support.commands import tscs
from tests.support.messages import sample_rows


def test_every_real_message_decodes_to_its_published_values():
    rows = sample_rows("bsm") + sample_rows("trace") + sample_rows("map")
    framed = [row for row in rows if row["envelope"] != "mapdata_body"]
    bodies = [row for row in rows if row["envelope"] == "mapdata_body"]
    for chosen, flags in ((framed, ()), (bodies, ("--map-bodies",))):
        output = tscs("decode", *flags, stdin="".join(row["hex"] + "\n" for row in chosen)).stdout
        for row, answer in zip(chosen, map(json.loads, output.splitlines()), strict=True):
            assert answer["kind"] == (row["kind"] if row["kind"] in ("BSM", "MAP", "invalid") else "other")
            if row["kind"] == "BSM":
                assert answer["core"] == row["expected"]
            elif row["kind"] == "MAP":
                assert answer["map"] == {k: v for k, v in row["expected"].items() if k != "messageId"}


def test_the_quick_reader_agrees_with_the_published_values():
    for row in (row for row in sample_rows("bsm") if row["kind"] == "BSM"):
        core = row["expected"] | {"id": int(row["expected"]["id"], 16)}
        wanted = [
            core[key] for key in ("msgCnt", "id", "secMark", "lat", "long", "speed", "heading", "length")
        ]
        assert list(j2735.read_motion(*j2735.unwrap(bytes.fromhex(row["hex"]))[1:])) == wanted


def _outcome(read, body):
    try:
        return read(body, 0, len(body))
    except j2735.MalformedError:
        return None


@settings(max_examples=1500)
@given(st.integers(0, 255), st.binary(min_size=30, max_size=60))
def test_the_quick_reader_equals_asn1tools_on_any_bytes(first, rest):
    body = bytes([first]) + rest
    assert _outcome(j2735.read_motion, body) == _outcome(reference_motion, body)


@given(
    st.tuples(
        *(st.integers(0, high) for high in (127, 2**32 - 1, 65_535)),
        st.integers(-900_000_000, 900_000_001),
        st.integers(-1_799_999_999, 1_800_000_001),
        *(st.integers(0, high) for high in (8191, 28_800, 4095)),
    )
)
def test_asn1tools_reads_what_the_virtual_unit_writes(motion):
    assert reference_motion(*j2735.unwrap(j2735.write_bsm(*motion))[1:]) == motion


@settings(max_examples=2000)
@example(b"")
@given(st.binary(max_size=80))
def test_any_bytes_give_a_message_within_them_or_the_one_error(data):
    for head in (
        b"",
        b"\x03\x80",
        b"\x03\x81\x00\x40\x03",
        b"\x0b",
        b"\x03\x00\x20",
        b"\x00\x14",
        b"Payload=",
    ):
        with contextlib.suppress(j2735.MalformedError):
            _, body, start, end = j2735.unwrap(head + data)
            assert 0 <= start <= end <= len(body)


@pytest.fixture(scope="module")
def real_datagrams():
    return list(
        {
            row["envelope"] + row["kind"]: bytes.fromhex(row["hex"])
            for row in sample_rows("bsm") + sample_rows("map")
        }.values()
    )


@settings(max_examples=1500)
@given(st.data())
def test_a_damaged_real_message_never_raises(real_datagrams, data):
    damaged = bytearray(data.draw(st.sampled_from(real_datagrams)))
    for place, value in data.draw(st.lists(st.tuples(st.integers(0, 80), st.integers(0, 255)), max_size=3)):
        damaged[place % len(damaged)] = value
    answer = j2735.describe(bytes(damaged[: data.draw(st.sampled_from([None, None, 5, 20, 50]))]))
    assert json.loads(json.dumps(answer))["kind"] in ("BSM", "MAP", "other", "invalid")


def test_decode_answers_every_line_even_a_bad_one():
    kinds = [json.loads(line)["kind"] for line in tscs("decode", stdin="zz\n\n0014\n").stdout.splitlines()]
    assert kinds == ["invalid"] * 3
