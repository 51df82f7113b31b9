"""What `tscs install` writes, run as separate processes against Mosquitto over TLS."""

import contextlib
import getpass
import http.client
import json
import os
import re
import socket
import subprocess
import time
from signal import SIGKILL

import pytest
from msgspec import structs

from corridor.files import save_corridor
from corridor.plan import barrier_groups, mask_members
from protocols.ntcip import objects as ntcip
from sim.broker import free_port
from sim.load.city import shortened
from tests.support.cabinet import CORRIDOR, with_phases
from tests.support.commands import TSCS, background, tscs, wait_for
from tests.support.messages import sample_rows
from tests.support.needs import program
from tests.support.netsnmp import emulator, number, snmp

STREET = shortened(CORRIDOR, 1)
SPARE = 16  # the emulator's last pattern


class Tree:
    def __init__(self, folder, stack, delivery="shadow", *options):
        self.folder, self._stack = folder, stack
        self.broker_port, self.health_port, self.bsm_port = (
            free_port(),
            free_port(),
            free_port(socket.SOCK_DGRAM),
        )
        self.centre_port = free_port()
        save_corridor(STREET, folder / "street.toml")
        tscs("install", folder / "street.toml", "--prefix", folder, "--broker-port", self.broker_port)
        self.snmp_port = stack.enter_context(
            emulator(folder, *options, corridor=folder / "street.toml", signal=1)
        )
        self.edge, self.centre = (
            folder / "etc/tscs" / n for n in ("edge-example-1/edge.toml", "coordinator-main/coordinator.toml")
        )
        edit(
            self.edge,
            {1161: self.snmp_port, 4040: self.bsm_port, 9501: self.health_port, '"shadow"': f'"{delivery}"'},
        )
        edit(self.edge, {'"corridor.toml"': '"corridor.toml"\nevent_log = true\nrecording = {}'})
        edit(self.centre, {8080: free_port(), 9400: self.centre_port})
        if delivery != "shadow":
            edit(self.centre, {'"shadow"': '"adaptive"'})

    def start(self, name, *command, env=None):
        return self._stack.enter_context(background(self.folder / f"{name}.log", *command, env=env))

    def start_edge(self, env=None):
        return self.start("edge", *TSCS, "edge", "--config", self.edge, env=env)

    def start_centre(self):
        return self.start("coordinator", *TSCS, "coordinator", "--config", self.centre)

    def start_broker(self):
        options = (self.folder / "etc/mosquitto/conf.d/tscs.conf").read_text()
        (self.folder / "mosquitto.conf").write_text(f"user {getpass.getuser()}\n{options}")
        return self.start("broker", program("mosquitto"), "-c", self.folder / "mosquitto.conf")

    def command(self):
        return number(self.snmp_port, ntcip.SYSTEM_PATTERN_CONTROL)

    def metric(self, name, port=None):
        found = re.search(
            rf"(?m)^{re.escape(name)}(?:\{{.*\}})? (\S+)$", page(port or self.health_port, "/metrics")
        )
        return float(found[1]) if found else 0


def edit(path, changes):
    text = path.read_text()
    for old, new in changes.items():
        assert f"= {old}" in text
        text = text.replace(f"= {old}", f"= {new}", 1)
    path.write_text(text)


def page(port, path):
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, timeout=10)) as connection:
        try:
            connection.request("GET", path)
            return connection.getresponse().read().decode()
        except OSError:
            return ""


@pytest.fixture
def stack():
    with contextlib.ExitStack() as opened:
        yield opened


def test_the_daemons_take_control_and_give_it_back_when_killed_or_stopped(tmp_path, stack):
    (tmp_path / "quick.toml").write_text("backup_time_s = 4\n")
    tree = Tree(tmp_path, stack, "phase-control", "--options", tmp_path / "quick.toml")
    notices = stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    notices.bind(address := f"\0tscs-test-{tree.health_port}")
    notices.settimeout(90)
    tree.start_broker()
    centre = tree.start_centre()
    edge = tree.start_edge(os.environ | {"NOTIFY_SOCKET": "@" + address[1:], "WATCHDOG_USEC": "2000000"})
    assert [notices.recv(99) for _ in range(2)] == [b"READY=1", b"WATCHDOG=1"]
    wait_for(lambda: tree.metric("tscs_edge_plans_confirmed_total"), 150)
    assert tree.command() == SPARE and json.loads(page(tree.health_port, "/health"))["healthy"]
    assert tree.metric("tscs_coordinator_stages_total", tree.centre_port) >= 1

    edge.kill()
    wait_for(lambda: tree.command() == 0)
    centre.kill()
    edge, centre = tree.start_edge(), tree.start_centre()
    wait_for(lambda: tree.command() == SPARE, 150)
    edge.terminate()
    assert (edge.wait(30), tree.command()) == (0, 0)
    centre.terminate()
    assert centre.wait(30) == 0

    logs = (tmp_path / "edge.log").read_text() + (tmp_path / "coordinator.log").read_text()
    assert any(json.loads(line).get("mode") == "adaptive" for line in list(logs.splitlines()))
    assert all(
        secret.read_text().strip() not in logs for secret in tmp_path.glob("etc/tscs/*/secrets/*password")
    )
    replayed = tscs("replay", tree.edge.parent / "state/recording").stderr
    assert re.match(r"([1-9]\d*) of \1 forecasts are as recorded", replayed)


def test_after_sigkill_under_a_central_system_every_phase_is_served_within_one_round(tmp_path, stack):
    (tmp_path / "quick.toml").write_text("backup_time_s = 10\n")
    tree, signal = (
        Tree(tmp_path, stack, "phase-control", "--options", tmp_path / "quick.toml"),
        STREET.signals[0],
    )
    port, limits_s = tree.snmp_port, {phase.number: int(phase.min_green_s) + 1 for phase in signal.phases}
    table = ", ".join(f"{number} = {limit_s}" for number, limit_s in limits_s.items())
    edit(tree.edge, {'"phase-control"': f'"phase-control"\nmax_greens_s = {{ {table} }}'})
    edit(tree.centre, {'"in-step"': '"cycle-free"'})  # No plan could be kept within such short maximums.
    splits_s = {phase.number: limits_s[phase.number] + phase.clearance_s for phase in signal.phases}
    groups = barrier_groups(signal.plan.sequence)
    round_s = sum(max(sum(map(splits_s.get, ring)) for ring in rings) for rings in groups)
    tree.start_broker()
    tree.start_centre()
    edge = tree.start_edge()
    wait_for(lambda: number(port, (*ntcip.PHASE_CONTROL_GROUP_VEH_CALL, 1)), 150)

    def greens_begun():
        """Every detector is kept on, and each of these writes restarts the backup timer."""
        actuations = [
            ((*ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, group), "i", 255) for group in (1, 2, 3)
        ]
        assert snmp("snmpset", port, *sum(actuations, ())).returncode == 0
        showing = mask_members(number(port, (*ntcip.PHASE_STATUS_GROUP_GREENS, 1)))
        begun.update(set(showing).difference(shown))
        shown[:] = showing
        return begun

    begun, shown = set(), list(limits_s)
    greens_begun()
    edge.kill()
    assert edge.wait() == -SIGKILL
    # The green that showed at the kill may have begun under the agency's plan, so it is not timed.
    wait_for(lambda: time.sleep(0.5) or greens_begun())
    began_s, begun = number(port, ntcip.GLOBAL_TIME), set()
    wait_for(lambda: time.sleep(0.5) or greens_begun() == limits_s.keys())
    assert number(port, ntcip.GLOBAL_TIME) - began_s <= round_s + 3
    masks = [
        (*column, 1) for column in (ntcip.PHASE_CONTROL_GROUP_HOLD, ntcip.PHASE_CONTROL_GROUP_PHASE_OMIT)
    ]
    assert (tree.command(), [number(port, oid) for oid in masks]) == (SPARE, [0, 0])

    with background(tmp_path / "release.log", *TSCS, "edge", "--release", "--config", tree.edge) as release:
        wait_for(lambda: greens_begun() and release.poll() is not None)
    assert (release.returncode, tree.command(), number(port, (*ntcip.PHASE_CONTROL_GROUP_VEH_CALL, 1))) == (
        0,
        0,
        0,
    )


def test_a_kill_in_the_middle_of_a_download_is_mended_by_the_next_start(tmp_path, stack):
    (tmp_path / "slow.toml").write_text("transaction_required = true\nlatency_s = 0.2\n")
    # This delivery always begins with a download. For patterns, the coordinator may keep the agency's plan.
    tree = Tree(tmp_path, stack, "phase-control", "--options", tmp_path / "slow.toml")
    tree.start_broker()
    tree.start_centre()
    edge = tree.start_edge()
    wait_for(lambda: number(tree.snmp_port, ntcip.DB_CREATE_TRANSACTION) != 1, 200)
    edge.kill()
    edge.wait()
    assert (tree.command(), number(tree.snmp_port, ntcip.COORD_PATTERN_STATUS)) == (0, 1)
    tree.start_edge()
    wait_for(lambda: tree.metric("tscs_edge_plans_confirmed_total"), 150)
    assert number(tree.snmp_port, ntcip.COORD_PATTERN_STATUS) == tree.command() == SPARE
    assert number(tree.snmp_port, ntcip.DB_CREATE_TRANSACTION) == 1


def test_real_messages_reach_the_daemon_and_atspm_reads_its_log(tmp_path, stack):
    from atspm import SignalDataProcessor

    rows = sample_rows("bsm") + [row for row in sample_rows("map") if row["envelope"] != "mapdata_body"]
    tree = Tree(tmp_path, stack)
    edge = tree.start_edge()
    wait_for(lambda: tree.metric("tscs_edge_polls_total"))
    radio, stranger = (stack.enter_context(socket.socket(type=socket.SOCK_DGRAM)) for _ in range(2))
    stranger.bind(("127.0.0.2", 0))
    stranger.sendto(bytes.fromhex(rows[0]["hex"]), ("127.0.0.1", tree.bsm_port))
    names = {"BSM": "bsms", "MAP": "maps", "invalid": "bad_datagrams"}
    for kind in dict.fromkeys(row["kind"] for row in rows):
        own, name = (
            [row for row in rows if row["kind"] == kind],
            f"tscs_edge_{names.get(kind, 'other_messages')}_total",
        )
        size = 1 if kind == "MAP" else 50
        for first in range(0, len(own), size):
            polls = tree.metric("tscs_edge_polls_total")
            wanted = tree.metric(name) + len(own[first : first + size])
            for row in own[first : first + size]:
                radio.sendto(bytes.fromhex(row["hex"]), ("127.0.0.1", tree.bsm_port))
            wait_for(lambda: tree.metric(name) == wanted and tree.metric("tscs_edge_polls_total") > polls + 1)  # noqa: B023
    assert tree.metric("tscs_edge_unlisted_datagrams_total") == 1
    for mask in (1, 0, 1, 0):
        snmp("snmpset", tree.snmp_port, (*ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, 1), "i", mask)
        polls = tree.metric("tscs_edge_polls_total")
        wait_for(lambda: tree.metric("tscs_edge_polls_total") > polls + 2)  # noqa: B023
    edge.terminate()
    assert edge.wait(30) == 0
    logs, steps = str(tree.edge.parent / "state/events/*.csv"), [{"name": "actuations", "params": {}}]
    with SignalDataProcessor(raw_data=logs, bin_size=15, verbose=0, aggregations=steps) as processor:
        processor.load()
        processor.aggregate()
        assert processor.conn.execute("SELECT sum(Total) FROM actuations WHERE Detector = 1").fetchone() == (
            2,
        )


def test_the_probe_names_each_disagreement_and_writes_nothing(tmp_path, stack):
    (tmp_path / "off.toml").write_text("backup_time_s = 0\nclock_error_s = 40\nstuck_detectors = [2]\n")
    tree = Tree(tmp_path, stack, "shadow", "--options", tmp_path / "off.toml")
    other = structs.replace(STREET, signals=(with_phases(STREET.signals[0], [2], yellow_s=3.5),))
    save_corridor(other, tree.edge.with_name("corridor.toml"))
    checksum = number(tree.snmp_port, ntcip.GLOBAL_SET_ID_PARAMETER)
    findings = json.loads(tscs("probe", "--config", tree.edge, "--seconds", 2, "--json", status=1).stdout)[
        "findings"
    ]
    problems = " | ".join(each["text"] for each in findings if each["action"])
    for words in (
        "backup timer is off",
        "yellow_s is 4, but 3.5 in the file",
        "on for all 2 s: 2",
        "0.0 BSMs",
        "no connection to the broker",
    ):
        assert words in problems
    assert re.search(r"\+(39|40) s from", problems)
    assert (number(tree.snmp_port, ntcip.GLOBAL_SET_ID_PARAMETER), tree.command()) == (checksum, 0)


def test_the_bench_trials_write_nothing_without_a_yes_and_the_probe_logs_in_to_the_broker(tmp_path, stack):
    tree = Tree(tmp_path, stack)
    tree.start_broker()
    checksum = number(tree.snmp_port, ntcip.GLOBAL_SET_ID_PARAMETER)
    assert "Is it on a bench" in tscs("probe", "--bench", "--config", tree.edge, stdin="\n", status=1).stderr
    assert (number(tree.snmp_port, ntcip.GLOBAL_SET_ID_PARAMETER), tree.command()) == (checksum, 0)
    assert (
        "accepts this edge" in tscs("probe", "--config", tree.edge, "--seconds", 1, "--json", status=1).stdout
    )


@pytest.mark.parametrize("unit", ["edge", "coordinator", "emulator"])
def test_the_units_verify_and_are_confined(tmp_path, unit):
    save_corridor(STREET, tmp_path / "street.toml")
    tscs("install", tmp_path / "street.toml", "--prefix", tmp_path)
    path, analyze = tmp_path / f"etc/systemd/system/tscs-{unit}@.service", program("systemd-analyze")
    verified = subprocess.run([analyze, "verify", path], capture_output=True, text=True, check=False)
    assert (verified.returncode, verified.stdout + verified.stderr) == (0, "")
    scored = subprocess.run(
        [analyze, "security", "--offline=true", path], capture_output=True, text=True, check=True
    )
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", scored.stdout)[1]) <= 2.5


def test_a_second_install_keeps_what_is_there_and_adds_the_corridor(tmp_path):
    for name in ("first", "second", "first"):
        save_corridor(structs.replace(STREET, id=name), tmp_path / "street.toml")
        before = {each: each.read_bytes() for each in tmp_path.glob("etc/tscs/edge-*/**/*") if each.is_file()}
        tscs("install", tmp_path / "street.toml", "--prefix", tmp_path)
        assert all(each.read_bytes() == data for each, data in before.items())
    assert (tmp_path / "etc/tscs/coordinator-main/coordinator.toml").read_text().count("[[corridors]]") == 2
    assert len((tmp_path / "etc/mosquitto/tscs/passwords").read_text().splitlines()) == 3
    assert {each.stat().st_mode & 0o077 for each in tmp_path.glob("etc/tscs/*/secrets/*password")} == {0}
