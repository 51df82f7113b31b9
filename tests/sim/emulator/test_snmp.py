"""The emulator against net-snmp, and our client against the emulator."""

import asyncio
import contextlib
import socket

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from protocols.ntcip import objects as ntcip
from protocols.ntcip.client import SnmpLink
from protocols.ntcip.community import REQUEST_IDS, Request
from protocols.ntcip.credentials import Community, UsmUser
from protocols.ntcip.usm import FAILURES_BEFORE_REDISCOVERY
from protocols.transport import LinkError, LinkTimeoutError, RefusedError
from sim.broker import free_port
from sim.emulator import community
from sim.emulator.server import SnmpServer
from tests.support.cabinet import Cabinet
from tests.support.netsnmp import V1, V2C, dotted, emulator, number, snmp

V3 = (
    "-v3",
    "-l",
    "authPriv",
    "-u",
    "bench",
    "-a",
    "SHA",
    "-A",
    "auth-secret",
    "-x",
    "AES",
    "-X",
    "privacy-secret",
)
USER = UsmUser("bench", "auth-secret", "privacy-secret")
SPARE_CYCLE, CYCLE = (*ntcip.PATTERN_CYCLE_TIME, 9), (*ntcip.PATTERN_CYCLE_TIME, 1)
VERSIONS = pytest.mark.parametrize("security", [V1, V2C, V3], ids=["v1", "v2c", "v3"])


@pytest.fixture(scope="module")
def port(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emulator")
    (folder / "auth").write_text(USER.auth_key)
    (folder / "privacy").write_text(USER.privacy_key)
    (folder / "user.toml").write_text(
        'name = "bench"\nauth_key_file = "auth"\nprivacy_key_file = "privacy"\n'
    )
    (folder / "options.toml").write_text("max_packet_bytes = 484\n")
    with emulator(folder, "--user", folder / "user.toml", "--options", folder / "options.toml") as bound:
        yield bound


@VERSIONS
def test_get_set_and_walk(port, security):
    assert number(port, CYCLE, security) == 100
    assert snmp("snmpset", port, SPARE_CYCLE, "i", len(security) + 60, security=security).returncode == 0
    assert number(port, SPARE_CYCLE) == len(security) + 60
    walked = snmp("snmpwalk", port, ntcip.PHASE_YELLOW_CHANGE, security=security).stdout.splitlines()
    assert [int(line.split()[-1]) for line in walked[:9]] == [30, 40] * 4 + [0]


@pytest.mark.parametrize("security", [V2C, V3], ids=["v2c", "v3"])
def test_a_bulk_walk_gives_what_a_walk_gives(port, security):
    bulk = snmp("snmpbulkwalk", port, ntcip.SPLIT_TIME, security=security).stdout
    assert bulk == snmp("snmpwalk", port, ntcip.SPLIT_TIME).stdout != ""


def test_a_walk_of_everything_ends(port):
    done = snmp("snmpwalk", port, (1, 3, 6, 1), security=V2C)
    assert done.returncode == 0 and dotted(ntcip.CONTROLLER_LOCAL_TIME) in done.stdout


@VERSIONS
def test_a_set_is_all_or_nothing(port, security):
    done = snmp("snmpset", port, CYCLE, "i", 90, (*ntcip.PATTERN_OFFSET_TIME, 1), "i", 999, security=security)
    assert ("badValue" if security is V1 else "wrongValue") in done.stderr
    assert f"Failed object: {dotted(ntcip.PATTERN_OFFSET_TIME)}.1" in done.stderr
    assert number(port, CYCLE) == 100


def test_errors_have_their_codes(port):
    assert "noSuchName" in snmp("snmpget", port, (*ntcip.PATTERN_CYCLE_TIME, 250)).stderr
    assert "notWritable" in snmp("snmpset", port, ntcip.MAX_PHASES, "i", 4, security=V2C).stderr
    assert "wrongType" in snmp("snmpset", port, CYCLE, "s", "x", security=V2C).stderr
    assert "tooBig" in snmp("snmpget", port, *[CYCLE] * 30).stderr


def test_v3_needs_the_right_keys_and_privacy(port):
    for security in ((*V3[:8], "wrong-secret", *V3[9:]), (*V3[:2], "authNoPriv", *V3[3:9])):
        assert snmp("snmpget", port, CYCLE, security=security).returncode != 0


@pytest.mark.parametrize("credentials", [Community(), Community(version="2c"), USER], ids=["v1", "v2c", "v3"])
async def test_our_client(port, credentials):
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as noise:
        noise.sendto(b"\x30\x82\xff", ("127.0.0.1", port))
    async with SnmpLink("127.0.0.1", port, credentials, timeout_s=20) as link:
        await link.set([((*ntcip.PATTERN_OFFSET_TIME, 8), 33)])
        wanted = [CYCLE, (*ntcip.PATTERN_OFFSET_TIME, 8), (*ntcip.SEQUENCE_DATA, 1, 2)]
        assert await link.get(wanted) == [100, 33, bytes([5, 6, 7, 8])]
        with pytest.raises(RefusedError, match="noSuchName at object 2"):
            await link.get([CYCLE, (*ntcip.PATTERN_CYCLE_TIME, 250)])
        with pytest.raises(RefusedError, match="badValue"):
            await link.set([(CYCLE, 999)])


@pytest.mark.parametrize(
    ("options", "name"), [({"loss": 1.0}, "public"), ({"latency_s": 30}, "public"), ({}, "guess")]
)
async def test_loss_latency_and_a_wrong_community_are_silence(options, name):
    async with (
        SnmpServer(Cabinet(**options).controller) as server,
        SnmpLink("127.0.0.1", server.port, Community(name), timeout_s=0.3) as link,
    ):
        with pytest.raises(LinkTimeoutError):
            await link.get([CYCLE])


_CONTROLLER = Cabinet().controller


@settings(max_examples=1000)
@given(st.integers(0, 200), st.integers(0, 255), st.booleans())
def test_damaged_packets_hurt_neither_end(place, value, cut):
    def damaged(data):
        at = place % len(data)
        return data[:at] + (b"" if cut else bytes([value]) + data[at + 1 :])

    request = Request("2c", b"public", (CYCLE,), None)
    packet = request.encoded(REQUEST_IDS[0])
    assert isinstance(community.answer(_CONTROLLER, damaged(packet), [b"public"]) or b"", bytes)
    answer = damaged(community.answer(_CONTROLLER, packet, [b"public"]))
    if (quick := request.read_plain(answer, REQUEST_IDS[0])) is not None:
        assert quick == request.read_any(answer, REQUEST_IDS[0])


@given(st.sampled_from(["1", "2c"]), st.lists(st.integers(0, 65_535), min_size=1, max_size=20))
def test_the_quick_reader_equals_pysnmp(version, values):
    controller, oids = (
        Cabinet().controller,
        [(*ntcip.VEHICLE_DETECTOR_DELAY, n + 1) for n in range(len(values))],
    )
    request = Request(version, b"public", oids, values)
    answer = community.answer(controller, request.encoded(REQUEST_IDS[5]), [b"public"])
    assert request.read_plain(answer, REQUEST_IDS[5]) == request.read_any(answer, REQUEST_IDS[5]) == values
    assert controller.get(oids) == values


async def test_a_v3_controller_that_restarts_with_another_engine_id_is_found_again():
    port = free_port(socket.SOCK_DGRAM)
    async with SnmpLink("127.0.0.1", port, USER, timeout_s=0.5) as link:
        for _ in range(2):
            async with SnmpServer(Cabinet().controller, port, user=USER):
                answer = None
                for _ in range(10 * FAILURES_BEFORE_REDISCOVERY):  # far short of pysnmp's 300 s
                    with contextlib.suppress(LinkError):
                        answer = await link.get([CYCLE])
                        break
                assert answer == [100]
            await asyncio.sleep(0)  # for the socket to close
