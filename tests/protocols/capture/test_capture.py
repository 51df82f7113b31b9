import contextlib
import gzip
import io
import itertools
import json
import struct
import subprocess
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corridor.errors import InputError
from protocols import j2735
from protocols.capture import CaptureReader, is_capture
from tests.support.commands import TSCS, tscs
from tests.support.envelopes import log_record, signed

CASES = Path(__file__).parents[2] / "cases/radio"
BSMS = [bytes.fromhex(line) for line in (CASES / "clean.hex").read_text().split()]
TIMES_S = [1_772_452_800 + number / 10 for number in range(3)]
PCAP = (CASES / "capture.pcap").read_bytes()
FRAME = PCAP[40:122]  # the first: Ethernet, IPv4, UDP


def block(kind, body):
    """Of a big-endian pcapng."""
    body += bytes(-len(body) % 4)
    return struct.pack(">II", kind, len(body) + 12) + body + struct.pack(">I", len(body) + 12)


SECTION = block(0x0A0D0D0A, struct.pack(">IHHq", 0x1A2B3C4D, 1, 0, -1))
INTERFACE = block(1, struct.pack(">HHI", 1, 0, 0))
CAPTURES = {path.name: path.read_bytes() for path in sorted(Path(__file__).with_name("files").iterdir())} | {
    "capture.pcap": PCAP,
    "log": b"".join(
        log_record(signed(bsm), time_s=time_s) for bsm, time_s in zip(BSMS, TIMES_S, strict=True)
    ),
}


def read(data, port=None):
    reader = CaptureReader(io.BytesIO(data), "x", port)
    return list(reader), reader.remarks()


def pcap_of(*frames):
    return PCAP[:24] + b"".join(struct.pack("<4I", 0, 0, len(each), len(each)) + each for each in frames)


def decode(data, *options):
    done = subprocess.run([*TSCS, "decode", *options], input=data, capture_output=True, check=False)
    return done.returncode, list(map(json.loads, done.stdout.splitlines())), done.stderr.decode()


@pytest.mark.parametrize("name", CAPTURES)
def test_each_capture_gives_the_three_bsms_and_their_times(name):
    assert is_capture(CAPTURES[name])
    packets, remarks = read(CAPTURES[name])
    assert [j2735.describe(each.data) for each in packets] == [j2735.describe(each) for each in BSMS]
    assert [each.received_s for each in packets] == pytest.approx(TIMES_S, rel=0, abs=1e-5)
    assert remarks == (["x: passed over 6 packets: neither UDP nor WSMP"] if "others" in name else [])


@pytest.mark.parametrize("path", sorted(CASES.iterdir()), ids=lambda path: path.name)
def test_decode_gives_the_three_bsms_of_each_case(path):
    status, answers, said = decode(path.read_bytes())
    cores = [(each["core"]["id"], each["core"]["secMark"]) for each in answers]
    assert (status, cores, said) == (0, [("0a0b0c0d", mark) for mark in (1000, 1100, 1200)], "")


def test_decode_takes_a_packed_file_by_name_and_gives_times(tmp_path):
    (tmp_path / "unit.gz").write_bytes(gzip.compress(CAPTURES["log"]))
    lines = tscs("decode", tmp_path / "unit.gz", "--times").stdout.splitlines()
    assert [json.loads(line)["received_s"] for line in lines] == TIMES_S


@pytest.mark.parametrize(
    ("data", "options", "status", "words"),
    [
        (b"", (), 0, "nothing decodes: it holds no datagram"),
        (b"zz\nzz\nffff\n", (), 0, "not pairs of hex digits (2); no known envelope (1)"),
        (b"0382010203\n", (), 0, "nothing decodes: the message is encrypted (1)"),
        (b"\x7fELF\0\0\0", (), 0, "not text, nor a pcap"),
        (PCAP, ("--port", "9"), 0, "3 packets: not of UDP port 9"),
        (gzip.compress(PCAP)[:40], (), 1, "cannot be unpacked"),
        (PCAP[:32] + b"\xff" * 8, (), 1, "byte 24: the capture is damaged: a packet of 4,294,967,295 bytes"),
    ],
    ids=range(7),
)
def test_decode_says_why_nothing_decodes(data, options, status, words):
    found, _, said = decode(data, *options)
    assert found == status and words in said and "Traceback" not in said


@pytest.mark.parametrize(
    ("data", "count", "words"),
    [
        (PCAP[:-5], 2, "cut short after byte 220"),
        (pcap_of(FRAME[:64], FRAME[:20], FRAME), 1, "2 packets: cut short; capture whole packets"),
        (PCAP[:20] + b"\x93\0\0\0" + PCAP[24:], 0, "3 packets: of link type 147"),
        (pcap_of(FRAME[:20] + b"\x20" + FRAME[21:]), 0, "1 packet: lacking a fragment"),
    ],
    ids=range(4),
)
def test_what_is_passed_over_is_accounted_for(data, count, words):
    packets, (remark,) = read(data)
    assert len(packets) == count and words in remark


def test_padding_and_a_check_sequence_are_not_part_of_the_datagram():
    assert read(pcap_of(FRAME + bytes(7)), port=1516)[0][0].data == BSMS[0]


def test_joined_sections_keep_their_own_byte_order_interfaces_and_clocks():
    options = struct.pack(">HH3sxHHB3xHHq", 2, 3, b"eth", 9, 1, 0x8A, 14, 8, 1000)  # 1,024 ticks a second
    sizes = struct.pack(">II", len(FRAME), len(FRAME))
    second = SECTION + block(1, struct.pack(">HHI", 1, 0, 0) + options) + block(4, bytes(8))
    second += block(6, struct.pack(">III", 0, 0, 1536) + sizes + FRAME)
    second += block(2, struct.pack(">HHII", 0, 0, 0, 2048) + sizes + FRAME) + block(3, sizes[4:] + FRAME)
    packets, _ = read(CAPTURES["two-interfaces.pcapng"] + second)
    assert packets[3:] == [(1001.5, BSMS[0]), (1002.0, BSMS[0]), (None, BSMS[0])]


@pytest.mark.parametrize(
    ("tail", "words"),
    [
        (struct.pack(">III", 6, 2**31, 0), "a block of 2,147,483,648 bytes"),
        (struct.pack(">III", 6, 0, 0), "a block of 0 bytes"),
        (block(6, bytes(20)), "interface 0, which no block describes"),
        (INTERFACE + block(6, bytes(12) + b"\xff" * 8), "longer than its block"),
        (INTERFACE[:-1] + b"\0", "two lengths differ"),
        (block(1, b""), "too short for its kind"),
        (INTERFACE * 5000, "more than 4,096 interfaces"),
    ],
    ids=range(7),
)
def test_a_damaged_pcapng_is_refused_with_the_place(tail, words):
    with pytest.raises(InputError, match=rf"x: byte \d+: the capture is damaged: .*{words}"):
        read(SECTION + tail)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-16-le", "utf-16-be"])
def test_text_is_never_taken_for_a_capture(encoding):
    for path, start in itertools.product(CASES.glob("*.hex"), ("", "\n\r\r\n")):
        assert not is_capture((start + path.read_text() * 50).encode(encoding))


def test_memory_is_bounded_even_if_no_datagram_is_ever_completed():
    frames = (FRAME[:18] + number.to_bytes(2) + b"\x20" + FRAME[21:] for number in range(10_000))
    reader = CaptureReader(io.BytesIO(pcap_of(*frames)), "x")
    tracemalloc.start()
    try:
        assert list(reader) == [] and tracemalloc.get_traced_memory()[1] < 100_000
    finally:
        tracemalloc.stop()
    assert reader.skipped == {"lacking a fragment": 10_000}


@settings(max_examples=1000)
@given(
    st.sampled_from(list(CAPTURES)),
    st.lists(
        st.tuples(st.integers(0, 700), st.integers(0, 4), st.binary(max_size=4)), min_size=1, max_size=3
    ),
)
def test_a_damaged_capture_gives_packets_or_a_named_error(name, edits):
    data = CAPTURES[name]
    for place, length, new in edits:
        place %= len(data)
        data = data[:place] + new + data[place + (length or len(new)) :]
    with contextlib.suppress(InputError):
        packets = read(data)[0] if is_capture(data) else []
        assert sum(len(each.data) for each in packets) <= len(data)
