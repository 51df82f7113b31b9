"""Writing a SPaT, and handing a message to a roadside unit."""

import asyncio
import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols import j2735, rsu
from protocols.j2735.spat import Event, State, time_stamp, write_spat
from protocols.ntcip.settings import UserSettings
from protocols.transport import LinkTimeoutError
from sim.emulator import Controller
from sim.emulator.server import SnmpServer
from tests.support.cabinet import EIGHT_PHASE, MIDNIGHT_S
from tests.support.messages import sample_rows
from tests.support.waiting import PATIENCE_S

TENTHS = st.none() | st.integers(0, 2 * 10**10)
EVENTS = st.builds(
    Event, st.sampled_from(State), TENTHS, TENTHS, TENTHS, TENTHS, st.none() | st.integers(0, 15)
)
GROUPS = st.lists(
    st.tuples(st.integers(0, 255), st.lists(EVENTS, min_size=1, max_size=2)), min_size=1, max_size=4
)
NAMES = {
    0: "unavailable",
    3: "stop-And-Remain",
    5: "permissive-Movement-Allowed",
    6: "protected-Movement-Allowed",
    7: "permissive-clearance",
    8: "protected-clearance",
}


@settings(max_examples=40)
@given(st.none() | st.integers(0, 65_535), st.integers(0, 65_535), st.integers(0, 127), GROUPS)
def test_the_fast_writer_gives_the_schemas_bytes(region, number, revision, groups):
    def timing(event):
        names = ("startTime", "minEndTime", "maxEndTime", "likelyTime")
        marks = {name: t % 36_000 for name, t in zip(names, event[1:5], strict=True) if t is not None}
        confidence = {} if event.confidence is None else {"confidence": event.confidence}
        return dict.fromkeys((*names[:3], "nextTime"), 36_111) | marks | confidence

    states = [
        {
            "signalGroup": group,
            "state-time-speed": [{"eventState": NAMES[e.state], "timing": timing(e)} for e in events],
        }
        for group, events in groups
    ]
    signal = {
        "id": {"id": number} | ({} if region is None else {"region": region}),
        "revision": revision,
        "status": f"{number:016b}",
        "moy": 89_701,  # 07:01 on the 4th of March
        "timeStamp": 2_250,
        "states": states,
    }
    frame = j2735.encode_message({"messageId": j2735.SPAT, "timeStamp": 89_701, "intersections": [signal]})
    assert write_spat(region, number, revision, number, 1_772_607_662.25, groups, 36_111) == frame


def test_a_time_stamp_rounds_into_the_new_year():
    assert [time_stamp(1_798_761_599.9 + s) for s in (0.0, 0.0999)] == [(525_599, 59_900), (0, 0)]


@pytest.mark.parametrize("name", ["spat", "priority"])
def test_immediate_forward_has_the_lines_of_a_deployed_system(name):
    row = next(row for row in sample_rows(name) if row["envelope"] == "rsu41_text" and row["kind"] != "SRM")
    theirs = dict(line.split("=") for line in bytes.fromhex(row["hex"]).decode().split())
    unit = rsu.SendSettings(host="127.0.0.1", sign=False, alternating=True)
    text = rsu.forward_text(j2735.encode_message(row["expected"]), unit).decode()
    assert text == "".join(f"{key}={value}\n" for key, value in (theirs | {"TxChannel": 183}).items())


class Unit:
    def __init__(self):
        self.requests, self.answering = [], True

    async def set(self, pairs):
        if not self.answering:
            raise LinkTimeoutError("no answer")
        assert {oid[:-2] for oid, _ in pairs} == {(1, 3, 6, 1, 4, 1, 1206, 4, 2, 18, 4, 2, 1)}
        self.requests.append({oid[-2:]: value for oid, value in pairs})


async def test_ntcip_1218_makes_a_row_once_and_again_after_a_failure():
    user = UserSettings(name="edge", auth_key_file="auth", privacy_key_file="privacy")
    unit, spat, ssm = Unit(), b"\0\x13\x01\0", b"\0\x1e\x01\0"
    table = rsu.ForwardTable(
        unit, rsu.SendSettings(host="127.0.0.1", protocol="ntcip-1218", user=user, first_row=7)
    )
    for frame in (spat, spat, ssm):
        await table.send(frame)
    made = {(2, 7): b"\x80\x02", (3, 7): 183, (4, 7): 1, (5, 7): 4, (6, 7): 7, (7, 7): b"\x80", (8, 7): spat}
    assert unit.requests[:4] == [{(5, 7): 6}, made, {(8, 7): spat}, {(5, 8): 6}]
    assert unit.requests[4][2, 8] == b"\xe0\0\0\x15"
    unit.answering = False
    with pytest.raises(LinkTimeoutError):
        await table.send(spat)
    unit.answering = True
    await table.send(spat)
    assert unit.requests[-2:] == [{(5, 7): 6}, made]


async def test_ntcip_1218_goes_by_snmpv3(tmp_path):
    """The emulator's agent stands in for the unit's, and keeps what it is given."""
    for name in ("auth", "privacy"):
        (tmp_path / name).write_text(f"{name}-secret")
    user, written = UserSettings(name="edge", auth_key_file="auth", privacy_key_file="privacy"), {}
    unit = Controller(EIGHT_PHASE, MIDNIGHT_S)
    unit.set = lambda pairs, _: written.update(pairs)
    frame = write_spat(1, 3, 0, 0, MIDNIGHT_S, [(2, [Event(State.RED)])], 36_111)
    async with SnmpServer(unit, user=user.read(tmp_path)) as server:
        table = rsu.SendSettings(host="127.0.0.1", protocol="ntcip-1218", port=server.port, user=user)
        async with rsu.open_sender(table, tmp_path) as send, asyncio.timeout(PATIENCE_S):
            while frame not in written.values():  # The first sends may time out, while keys are made.
                with contextlib.suppress(LinkTimeoutError):
                    await send(frame)
    assert written[(*rsu.IMMEDIATE_FORWARD, 8, 1)] == frame
    assert written[(*rsu.IMMEDIATE_FORWARD, 2, 1)] == b"\x80\x02"
