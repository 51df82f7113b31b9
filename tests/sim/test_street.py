"""`tscs sim street` under an installed edge, with an emulator of its own process in the place of hardware."""

import contextlib
import re
import socket

import pytest

from corridor.errors import InputError
from corridor.files import save_corridor
from protocols.ntcip import objects as ntcip
from sim.broker import free_port
from sim.load.city import shortened
from sim.street import installed_sites
from tests.support.cabinet import CORRIDOR
from tests.support.commands import TSCS, background, wait_for
from tests.support.netsnmp import emulator, number
from tests.tscs.test_field import edit, page
from tscs.deployment import Deployment

STREET = shortened(CORRIDOR, 2)


@pytest.fixture
def edges(tmp_path):
    Deployment(tmp_path, "127.0.0.1", free_port(), "main").add(STREET)
    save_corridor(STREET, tmp_path / "street.toml")
    return [tmp_path / f"etc/tscs/edge-example-{each.id}/edge.toml" for each in STREET.signals]


def test_traffic_reaches_an_installed_edge_and_a_controller_of_its_own(tmp_path, edges):
    file, log, health_port = tmp_path / "street.toml", tmp_path / "street.log", free_port()
    snmp_port, bsm_port = (free_port(socket.SOCK_DGRAM) for _ in range(2))
    with contextlib.ExitStack() as stack:
        real_port = stack.enter_context(emulator(tmp_path, corridor=file, signal=2))
        radio = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        radio.bind(("127.0.0.1", 0))
        edit(edges[0], {1161: snmp_port, 4040: bsm_port, 9501: health_port})
        edit(edges[1], {1162: real_port, 4041: radio.getsockname()[1]})
        options = "--prefix", tmp_path, "--penetration", 1, "--hardware", f"2=127.0.0.1:{real_port}"
        street = stack.enter_context(background(log, *TSCS, "sim", "street", file, *options))
        wait_for(lambda: street.poll() is not None or "Ctrl-C" in log.read_text())
        assert f"Signal 1: an emulator at 127.0.0.1:{snmp_port}" in log.read_text()
        stack.enter_context(background(tmp_path / "edge.log", *TSCS, "edge", "--config", edges[0]))
        for name in ("polls", "bsms"):
            counted = re.compile(rf"(?m)^tscs_edge_{name}_total [1-9]")
            wait_for(lambda: counted.search(page(health_port, "/metrics")))  # noqa: B023
        wait_for(lambda: number(real_port, (*ntcip.VEHICLE_DETECTOR_STATUS_GROUP_ACTIVE, 1)))
        assert radio.recv(2000, socket.MSG_DONTWAIT)
        street.terminate()
        assert street.wait(30) == 0 and "Safety violations: 0." in log.read_text()
        assert number(real_port, (*ntcip.VEHICLE_DETECTOR_CONTROL_GROUP_ACTUATION, 1)) == 0


def test_settings_for_the_field_are_refused(tmp_path, edges):
    with pytest.raises(InputError, match="run tscs install first"):
        installed_sites(STREET, tmp_path / "elsewhere", ())
    edit(edges[1], {'"127.0.0.1"': '"192.0.2.7"'})
    with pytest.raises(InputError, match=r"edge-example-2.*give --hardware 2=192\.0\.2\.7:1162"):
        installed_sites(STREET, tmp_path, ())
