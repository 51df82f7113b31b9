"""SPaT from the real daemon in real time, and SPaT and buses from the bench's command line."""

import contextlib
import json
import math
import socket
import time

from corridor.files import EXAMPLE_FILE, save_corridor
from protocols.j2735.envelope import envelope_name
from sim import spat_check
from sim.broker import free_port
from sim.load.city import shortened
from tests.support.broadcasting import decoded, own_map
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE
from tests.support.commands import TSCS, background, tscs
from tests.support.netsnmp import emulator
from tests.support.waiting import PATIENCE_S


def messages_in_a_window(unit):
    end_s = time.monotonic() + spat_check.RATE_WINDOW_S
    return sum(iter(lambda: bool(unit.recv(2000)) and time.monotonic() < end_s, False))


def test_the_daemon_sends_ten_a_second_and_stops_when_the_controller_does(tmp_path):
    (tmp_path / "map.hex").write_text(own_map().hex())
    with socket.socket(type=socket.SOCK_DGRAM) as unit, contextlib.ExitStack() as cabinet:
        unit.bind(("127.0.0.1", 0))
        unit.settimeout(PATIENCE_S)
        (tmp_path / "edge.toml").write_text(
            f'corridor = "{EXAMPLE_FILE}"\nsignal = {EIGHT_PHASE.id}\nstate_directory = "state"\n'
            f"controller.port = {cabinet.enter_context(emulator(tmp_path))}\n"
            f"mqtt.port = {free_port()}\nservice.port = {free_port()}\n"
            f'[roadside]\nport = {free_port(socket.SOCK_DGRAM)}\nmap_file = "map.hex"\n'
            f'send = {{ host = "127.0.0.1", port = {unit.getsockname()[1]} }}\n[control.spat]\n'
        )
        with background(tmp_path / "edge.log", *TSCS, "edge", "--config", tmp_path / "edge.toml"):
            datagram, counts = unit.recv(2000), []
            # A busy machine may starve a process for a moment, but nothing can excuse too many.
            while len(counts) < 6 and not any(count in spat_check.RATE for count in counts):
                counts.append(messages_in_a_window(unit))
            assert counts[-1] in spat_check.RATE, counts
            assert max(counts) < spat_check.RATE.stop
            cabinet.close()
            stopped_s = time.time()
            unit.settimeout(2)
            with contextlib.suppress(TimeoutError):
                while time.time() < stopped_s + 5:
                    datagram = unit.recv(2000)
    spat = decoded(datagram)["intersections"][0]
    assert math.remainder(spat["timeStamp"] / 1000 - stopped_s, 60) < 0.35
    assert envelope_name(datagram) == "RSU 4.1 text"
    assert [each["signalGroup"] for each in spat["states"]] == [*range(1, 9)]


def test_the_bench_checks_spat_and_gives_buses_priority(tmp_path):
    save_corridor(shortened(CORRIDOR, 2), tmp_path / "street.toml")
    run = ("sim", "run", tmp_path / "street.toml", "--out", tmp_path, "--jobs", 1, "--warmup-minutes", 2)
    tscs(*run, "--minutes", 4, "--spat", "--buses", 1, "--priority", "--fault", "edge-crash")
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert (summary["spat_violations"], summary["safety_violations"]) == (0, 0)
    assert summary["spat_messages"] > 400
    assert summary["spat_certain_share"] > 0
    assert summary["adaptive"]["bus_delay_s"] > 0 < summary["baseline"]["bus_delay_s"]
