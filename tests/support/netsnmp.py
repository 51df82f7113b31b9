"""net-snmp's tools, aimed at an emulator on loopback."""

import contextlib
import os
import socket
import subprocess

from corridor.files import EXAMPLE_FILE
from protocols.ntcip import objects as ntcip
from sim.broker import free_port
from tests.support.commands import TSCS, background, wait_for
from tests.support.needs import program

V1, V2C = ("-v1", "-c", "public"), ("-v2c", "-c", "public")


def dotted(oid):
    return "." + ".".join(map(str, oid))


def snmp(tool, port, *arguments, security=V1):
    words = [dotted(each) if isinstance(each, tuple) else str(each) for each in arguments]
    command = [program(tool), *security, "-On", "-t", "5", "-r", "0", f"127.0.0.1:{port}", *words]
    return subprocess.run(command, capture_output=True, text=True, check=False, env=os.environ | {"MIBS": ""})


def number(port, oid, security=V1):
    done = snmp("snmpget", port, oid, security=security)
    assert done.returncode == 0, done.stderr
    return int(done.stdout.split()[-1])


@contextlib.contextmanager
def emulator(folder, *options, corridor=EXAMPLE_FILE, signal=3):
    """Gives the port of `tscs emulator`, once that answers."""
    port, log = free_port(socket.SOCK_DGRAM), folder / f"emulator-{signal}.log"
    program("snmpget")
    with background(
        log, *TSCS, "emulator", corridor, "--signal", signal, "--port", port, *options
    ) as process:
        wait_for(lambda: process.poll() is not None or '"ready"' in log.read_text())
        assert number(port, ntcip.MAX_PHASES), log.read_text()
        yield port
