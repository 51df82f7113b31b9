import json
import random
import re
from pathlib import Path

import asn1tools
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pycrate_asn1dir.ITS_IS import DSRC

from protocols import j2735
from protocols.j2735 import schema
from protocols.j2735.envelope import frame_of
from protocols.j2735.plain import unplain
from protocols.j2735.signals import TYPES
from tests.support.commands import tscs
from tests.support.envelopes import ENVELOPES
from tests.support.messages import sample_rows

# pycrate's European module has these messages too. Its longitudes count from one lower, and its
# iso3883 is a bit wider, so that field is left out.
PEERS = {j2735.SPAT: DSRC.SPAT, j2735.SRM: DSRC.SignalRequestMessage, j2735.SSM: DSRC.SignalStatusMessage}
KINDS = {j2735.SPAT: "SPaT", j2735.SRM: "SRM", j2735.SSM: "SSM"}
GROUP = {"signalGroup": 2, "state-time-speed": [{"eventState": "dark", "timing": {"minEndTime": 36111}}]}
SIGNAL = {"id": {"id": 7}, "revision": 1, "status": "0001000000000000", "states": [GROUP]}
SPAT = {"messageId": 19, "intersections": [SIGNAL, SIGNAL]}


def read(frame):
    return j2735.describe(frame, every_kind=True)


def test_every_real_message_decodes_to_its_published_values():
    rows = sample_rows("spat") + sample_rows("priority")
    lines = "".join(row["hex"] + "\n" for row in rows)
    answers = map(json.loads, tscs("decode", "--all", stdin=lines).stdout.splitlines())
    assert [(each["kind"], each["message"]) for each in answers] == [(r["kind"], r["expected"]) for r in rows]
    for row in rows:
        answer = j2735.describe(bytes.fromhex(row["hex"]))
        if row["envelope"] != "spat_body":
            assert answer == {"kind": "other", "messageId": row["expected"]["messageId"], "name": row["kind"]}


def test_every_real_message_encodes_back_to_its_frame():
    for row in sample_rows("spat") + sample_rows("priority"):
        sent, frame = bytes.fromhex(row["hex"]), j2735.encode_message({"messageId": 19} | row["expected"])
        if row["envelope"] == "spat_body":
            assert frame[4:] == sent
        elif row["envelope"] == "rsu41_text":
            assert f"Payload={frame.hex().upper()}".encode() in sent
        else:
            assert frame == sent[row["frame_offset"] :][: row["frame_length"]]


def test_all_leaves_real_bsms_and_maps_as_they_were():
    for row in sample_rows("bsm") + sample_rows("map"):
        if row["kind"] not in KINDS.values():
            datagram, bodies = bytes.fromhex(row["hex"]), row["envelope"] == "mapdata_body"
            answers = [j2735.describe(datagram, map_bodies=bodies, every_kind=each) for each in (True, False)]
            assert answers[0] == answers[1]


def draw(kind, chance, name=""):
    """A random value of one of pycrate's types: in pycrate's form, and in ours."""

    def within(limits, cap=2**32):
        low, high = limits.root[0].lb, min(limits.root[-1].ub, cap)
        return chance.choice([low, high, chance.randint(low, high)])

    match kind.TYPE:
        case "SEQUENCE" if "regExtValue" in kind._cont:
            region, data = chance.randint(100, 255), chance.randbytes(chance.choice([1, 5, 130]))
            return ({"regionId": region, "regExtValue": each} for each in (("_unk_004", data), data.hex()))
        case "SEQUENCE":
            chosen = [key for key in kind._cont if key in kind._root_mand or chance.random() < 0.5]
            pairs = {key: tuple(draw(kind._cont[key], chance, key)) for key in chosen if key != "iso3883"}
            return ({key: pair[side] for key, pair in pairs.items()} for side in (0, 1))
        case "SEQUENCE OF":
            pairs = [tuple(draw(kind._cont, chance)) for _ in range(within(kind._const_sz, 2))]
            return ([pair[side] for pair in pairs] for side in (0, 1))
        case "CHOICE":
            key = chance.choice(kind._root)
            theirs, ours = draw(kind._cont[key], chance)
            return (key, theirs), {key: ours}
        case "BIT STRING":
            size = kind._const_sz.root[0]
            flags = chance.getrandbits(size)
            return (flags, size), f"{flags:0{size}b}"
        case "OCTET STRING":
            data = chance.randbytes(kind._const_sz.root[0])
            return data, data.hex()
        case "INTEGER":
            number = within(kind._const_val, 1_800_000_000 if name == "long" else 2**32)
            return number, number + (name == "long")
        case "ENUMERATED":
            return (chance.choice(kind._root),) * 2
        case "BOOLEAN":
            return (chance.random() < 0.5,) * 2
        case "IA5String":
            return ("".join(chr(chance.randint(32, 126)) for _ in range(within(kind._const_sz))),) * 2
    raise NotImplementedError(kind.TYPE)


def random_message(message_id, seed):
    """The frame, as pycrate writes it, and the message."""
    theirs, ours = draw(PEERS[message_id], random.Random(seed))
    return frame_of(message_id, PEERS[message_id].to_uper(theirs)), {"messageId": message_id} | ours


@pytest.mark.parametrize("message_id", KINDS)
def test_random_messages_are_read_and_written_as_pycrate_writes_them(message_id):
    for seed in range(100):
        frame, message = random_message(message_id, seed)
        assert read(frame) == {"kind": KINDS[message_id], "messageId": message_id, "message": message}
        assert j2735.encode_message(message) == frame


@pytest.mark.parametrize("envelope", ENVELOPES)
@pytest.mark.parametrize("message_id", KINDS)
def test_each_is_found_in_every_envelope(message_id, envelope):
    frame, message = random_message(message_id, 1)
    assert read(ENVELOPES[envelope](frame))["message"] == message


@given(st.lists(st.integers(0, 2**40), min_size=1, max_size=6), st.sampled_from(["", "0.39.", "1.0.", "2."]))
def test_a_road_authority_of_2024_comes_back(arcs, root):
    authority = {"fullRdAuthID" if root else "relRdAuthID": root + ".".join(map(str, arcs))}
    message = SPAT | {"intersections": [SIGNAL | {"roadAuthorityID": authority}, SIGNAL]}
    assert read(j2735.encode_message(message))["message"] == message


def with_additions(value):
    if isinstance(value, list):
        return [with_additions(each) for each in value]
    if isinstance(value, dict):  # A record with no extension marker leaves `later` out.
        return {key: with_additions(each) for key, each in value.items()} | {"later": 70_000}
    return value


@pytest.mark.parametrize("message_id", KINDS)
def test_what_a_later_edition_adds_to_any_record_is_passed_over(message_id):
    module, type_name = TYPES[message_id]
    text = "".join(
        (Path(__file__).parents[3] / f"asn1/{name}.asn").read_text() for name in ("common", module)
    )
    text = re.sub(r"(\n    \.\.\.|Authority OPTIONAL)( +--.*)?\n}", r"\1, later INTEGER OPTIONAL }", text)
    later = asn1tools.compile_string(text, "uper")
    for seed in range(20):
        frame, message = random_message(message_id, seed)
        fields = unplain({key: each for key, each in message.items() if key != "messageId"})
        longer = frame_of(message_id, later.encode(type_name, with_additions(fields)))
        assert len(longer) > len(frame) and read(longer)["message"] == message


def test_a_role_or_a_way_from_a_later_edition_is_null():
    text = "".join((Path(__file__).parents[3] / f"asn1/{n}.asn").read_text() for n in ("common", "priority"))
    text = text.replace("military, ...", "military, ..., tram").replace(
        "Byte, ... }", "Byte, ..., track Byte }"
    )
    request = {"id": {"id": 7}, "requestID": 1, "requestType": "priorityRequest", "inBoundLane": ("track", 3)}
    vehicle = {"id": ("stationID", 5), "type": {"role": "tram"}, "name": "after"}
    srm = {"second": 0, "requests": [{"request": request}], "requestor": vehicle}
    message = read(frame_of(29, asn1tools.compile_string(text, "uper").encode("Srm", srm)))["message"]
    assert message["requests"] == [{"request": request | {"inBoundLane": None}}]
    assert message["requestor"] == {"id": {"stationID": 5}, "type": {"role": None}, "name": "after"}


@pytest.mark.parametrize(
    ("message", "words"),
    [
        (SPAT | {"messageId": 20}, "messageId 20"),
        (SPAT | {"timeStamp": 527_041}, "timeStamp"),
        (SPAT | {"timestamp": 5}, "a field that its schema lacks"),
        (SPAT | {"intersections": []}, "intersections"),
        (SPAT | {"intersections": [SIGNAL | {"status": "01"}]}, "status"),
        (SPAT | {"intersections": [SIGNAL | {"revision": None}]}, "revision"),
        (
            SPAT | {"intersections": [SIGNAL | {"roadAuthorityID": {"fullRdAuthID": "1.40"}}]},
            "object identifier",
        ),
    ],
)
def test_a_message_that_cannot_be_sent_as_given_is_refused(message, words):
    with pytest.raises(ValueError, match=words):
        j2735.encode_message(message)


@pytest.fixture(scope="module")
def frames():
    return [random_message(message_id, seed)[0] for message_id in KINDS for seed in range(4)]


@settings(max_examples=600)
@given(st.data())
def test_a_damaged_message_gives_a_message_or_a_cause(frames, data):
    damaged = bytearray(data.draw(st.sampled_from(frames)))
    for place, value in data.draw(st.lists(st.tuples(st.integers(2, 400), st.integers(0, 255)), max_size=4)):
        damaged[place % len(damaged)] = value
    answer = json.loads(json.dumps(read(bytes(damaged))))
    assert answer["kind"] != "invalid" or answer["error"]


def test_an_edge_compiles_none_of_these_schemas_at_its_start():
    schema.compiled.cache_clear()
    j2735.warm_up()
    assert j2735.describe(frame_of(19, b"\x00" * 9))["kind"] == "other"
    assert schema.compiled.cache_info().currsize == 2  # BSM and MAP
