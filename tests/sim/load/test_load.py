"""The stand-in edges, their MQTT client against Mosquitto, and a small city."""

import asyncio
import json
import resource
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import messages
from protocols.messages import Discharge, Forecast, PlanOrder, StageCall, Status, TimedPlan
from protocols.transport import Publication
from sim.load import trial
from sim.load.centre import Centre
from sim.load.city import city
from sim.load.edges import StandIn
from sim.load.link import first_packet, packet
from sim.load.recording import LENGTH_S, EdgeRecording, Recorded
from tests.support.commands import TSCS, tscs
from tests.support.needs import program
from tests.support.waiting import until

THEN_S, NOW_S = 1_700_000_000, 1_800_000_000
SIGNAL = trial.STREET.signals[0]


def recorded(kind, at_s, **fields):
    message = kind(corridor="old", signal=1, time_s=THEN_S + at_s, **fields)
    return Recorded.of(messages.encode(message).payload, "old", THEN_S + at_s, THEN_S)


class Wire:
    connected = True

    def __init__(self, _corridor, _signal, _topics, deliver):
        self.deliver, self.sent = deliver, []

    def publish(self, publication):
        self.sent.append(messages.decode(publication))


@pytest.fixture
def edge():
    sent = {
        "status": [recorded(Status, 5, mode="adaptive", delivery="phase-control")],
        "forecast": [recorded(Forecast, 5, groups=())],
        "discharge": [
            recorded(Discharge, at_s, start_s=THEN_S + at_s - 2, hundredths_veh={2: (at_s,)})
            for at_s in range(0, LENGTH_S, 2)
        ],
    }
    return StandIn("new", SIGNAL, EdgeRecording([], sent), NOW_S, Wire)


def test_a_recorded_message_moves_whole_to_another_time_and_corridor():
    fields = {
        "mode": "adaptive",
        "delivery": "shadow",
        "reason": "50% old",
        "confirmed_serial": THEN_S * 1000,
    }
    message = recorded(Status, 0.25, greens=((2, THEN_S - 30.5, THEN_S - 1.0),), **fields)
    assert messages.decode(Publication("tscs/v1/new/1/status", message.payload(b"new", NOW_S))) == Status(
        corridor="new", signal=1, time_s=NOW_S + 0.25, greens=((2, NOW_S - 30.5, NOW_S - 1.0),), **fields
    )


def test_a_stand_in_keeps_the_recorded_pace_round_the_loop(edge):
    for second in range(LENGTH_S - 5, LENGTH_S + 16):
        edge.tick(NOW_S + second)
    discharges = [each for each in edge.link.sent if isinstance(each, Discharge)]
    assert [each.time_s - NOW_S - LENGTH_S for each in discharges] == list(range(-4, 16, 2))
    assert [each.hundredths_veh[2] for each in discharges[1:4]] == [(LENGTH_S - 2,), (0,), (2,)]
    assert (edge.counters["discharges_sent"], edge.counters["statuses"]) == (10, 3)


def test_an_order_that_runs_out_or_never_comes_is_counted(edge):
    for serial, expires_s in enumerate((1.0, 1e11, 1e11), start=1):
        both = {"corridor": "new", "coordinator": "main", "serial": serial, "time_s": 0.0, "stage": "major"}
        timing = TimedPlan(plan=SIGNAL.plan, zero_s=0)
        order = PlanOrder(**both, signal=1, expires_s=expires_s, directive="adaptive", timing=timing)
        for message in (StageCall(**both), order):
            edge.link.deliver(messages.encode(message))
    assert [each.serial for each in edge.link.sent if isinstance(each, Forecast)] == [1, 2, 3]
    assert (edge.link.sent[-1].confirmed_serial, edge.link.sent[-1].following) == (3, "main")
    assert (edge.counters["lapses"], edge.counters["unplanned"], len(edge.latencies_s)) == (1, 0, 3)
    for serial in (4, 5):
        edge.link.deliver(messages.encode(StageCall(**both | {"serial": serial})))
    assert edge.counters["unplanned"] == 1


@given(st.sampled_from([0, 1, 127, 128, 16_383, 16_384]) | st.integers(0, 40_000), st.binary(max_size=3))
def test_a_packet_is_read_only_once_it_is_whole(size, rest):
    data = packet(0x30, b"x" * size)
    assert first_packet(data + rest) == (0x30, b"x" * size, rest)
    assert [first_packet(data[:cut]) for cut in (0, 1, len(data) - 1)] == [None] * 3


async def test_each_edge_is_held_to_its_own_topics_and_returns_after_a_restart(tmp_path):
    program("mosquitto")
    centre, heard = Centre(city(trial.STREET, 10), tmp_path), []
    own, others = (messages.topic(Discharge, "load-2", signal) for signal in (1, 2))
    links = [centre.connect("load-2", signal, [own, others], heard.append) for signal in (1, 2)]
    async with centre.broker as broker, asyncio.TaskGroup() as group:
        tasks = [group.create_task(each.run()) for each in links]
        for connections in (1, 2):
            await until(lambda n=connections: all(each.counters["connections"] == n for each in links))
            heard.clear()
            links[0].publish(Publication(others, b"not mine"), Publication(own, b"x" * 50_000))
            await until(lambda: len(heard) == 2)
            assert heard == [Publication(own, b"x" * 50_000)] * 2
            await broker.stop()
            await until(lambda: not any(each.connected for each in links))
            await broker.start()
        for task in tasks:
            task.cancel()


def test_a_city_too_large_for_the_limit_on_open_files_is_refused_at_once(tmp_path):
    program("mosquitto")
    done = subprocess.run(
        [*TSCS, "sim", "load", "--signals", "2500", "--out", tmp_path],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (1024, 1024)),
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 1 and "ulimit -Hn" in done.stderr and "Traceback" not in done.stderr


def test_a_small_city_is_served(tmp_path):
    program("mosquitto")
    printed = tscs("sim", "load", "--signals", 20, "--seconds", 25, "--out", tmp_path).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert [summary[key] for key in ("signals", "tls_connections", "corridors_served")] == [20, 20, 3]
    assert summary["stages"] >= 3 and summary["plan_latency_p99_s"] > 0 and summary["bad_messages"] == 0
    # A signal at the end of a corridor has one neighbour, and the rest have two.
    assert 1.5 < summary["discharges"] / summary["discharges_sent"] < 2 and "cores.broker" in printed
