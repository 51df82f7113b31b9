"""How the files in f908bc4/ were made. They are never made again: later versions must open them as they are.

This runs only in a checkout of that release, with tests/compat/ copied into it, so it uses that release's names:

    python -m tests.compat.write_f908bc4
"""

# ruff: noqa: C408

import asyncio
import json
import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from coordinator.config import CoordinatorSettings
from coordinator.desk import Desk
from coordinator.history import History
from coordinator.orders import Period, StandingOrders
from coordinator.tuning import _TuningFile
from edge_agent.config import EdgeSettings
from edge_agent.recording import RecordingEstimator, RecordingSettings
from msgspec import convert, structs

from corridor.files import save_corridor
from corridor.tomlfile import dump_toml
from edge_agent.sensing import SensingSettings
from edge_agent.store import FileStore
from protocols.ntcip.settings import UserFile
from sim.bench.loop import Bench, quiet_logs
from sim.bench.spec import RunSpec
from sim.emulator import EmulatorOptions
from sim.scenario import Scenario
from tests.compat import surface
from tests.compat.surface import RELEASE
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, Roadside
from tests.support.commands import tscs

# Every key is given, and none at its default.
# fmt: off
MQTT = dict(
    host="broker.example", port=8884, tls=True, ca_file="ca.crt", cert_file="own.crt", key_file="own.key",
    username="tscs", password_file="mqtt-password", keepalive_s=20, timeout_s=5.0, max_retry_s=30.0,
)
SERVICE = dict(log_level="warning", host="::1", port=9100)
USER = dict(name="tscs", auth_key_file="auth", privacy_key_file="privacy", auth="sha256", privacy="aes256")
TUNING = dict(
    variant="centralized", time_limit_s=2.0, min_cycle_s=60, max_cycle_s=140, max_cycle_step_s=10,
    max_offset_step_s=20, max_split_step_s=5, major_weight=2.0, minor_weight=1.25, major_priority=4.0,
    early_end=False, omit_arrows=False, lead_lag=True, half_cycles=True, drop_coordination=False,
)
EDGE = dict(
    corridor="corridor.toml", signal=2, state_directory="kept", event_log=True, mqtt=MQTT, service=SERVICE,
    controller=dict(
        host="192.0.2.10", port=501, version="2c", community_file="community", user=USER, timeout_s=0.8,
        poll_interval_s=0.5,
    ),
    roadside=dict(host="192.0.2.11", port=4041, senders=["192.0.2.12"]),
    control=dict(
        delivery="phase-control", coordinator="east", spare_patterns=[14, 15], writes_per_day=50, min_cycle_s=50,
        max_cycle_s=160, max_wait_s=200.0, offset_reference="last-yellow",
        sensing=dict(
            jam_spacing_m=8.0,
            radio=dict(
                use_map=False, intersection_id=7, map_bodies=True, max_datagrams_per_s=2000,
                max_datagram_bytes=4096, max_tracks=500,
            ),
        ),
    ),
    recording=dict(directory="inputs", max_mb=50.0),
)
COORDINATOR = dict(
    id="east", corridors=[dict(file="corridor.toml", tuning=TUNING)], default_directive="shadow",
    time_zone="America/Phoenix", state_directory="kept", retention_days=90, mqtt=MQTT, service=SERVICE,
    solver=dict(workers=3, scheduler="tcp://192.0.2.20:8786"),
    console=dict(
        host="::1", port=8443, cert_file="console.crt", key_file="console.key",
        users=[dict(name="operator", role="operator", password_file="operator-password")],
    ),
)
EMULATOR = dict(
    transition="dwell", takes_effect="new-pattern", transaction_required=True, exact_ring_sums=True,
    max_packet_bytes=484, v02_only=True, split_tables=[2, 1], backup_time_s=30, volume_period_s=60,
    utc_offset_s=-25_200, daylight_saving=True, latency_s=0.1, loss=0.02, clock_error_s=3.0,
    clock_drift_s_per_day=1.5, reboot_every_s=600, stuck_detectors=[3], dead_detectors=[4, 5],
)
# fmt: on
ORDERS = StandingOrders(
    directive="adaptive",
    signals={4: "shadow"},
    schedule=(Period(days=("sat", "sun"), start="22:00", end="06:00", directive="agency", signal=3),),
    fixed_cycle_s=110,
)


def write_json(name, value):
    """One line for each entry."""
    lines = (f" {json.dumps(key)}: {json.dumps(each)}" for key, each in value.items())
    (RELEASE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


def write_settings(scratch):
    save_corridor(CORRIDOR, RELEASE / "corridor.toml")
    for name, kind, values in (
        ("edge", EdgeSettings, EDGE),
        ("coordinator", CoordinatorSettings, COORDINATOR),
        ("tuning", _TuningFile, TUNING),
        ("emulator", EmulatorOptions, EMULATOR),
        ("snmp-user", UserFile, USER),
    ):
        (RELEASE / f"{name}.toml").write_text("format = 1\n" + dump_toml(convert(values, kind)))
    tscs("install", RELEASE / "corridor.toml", "--prefix", scratch)
    for path in ("edge-example-2/edge.toml", "coordinator-main/coordinator.toml"):
        shutil.copy(scratch / "etc/tscs" / path, RELEASE / f"installed-{Path(path).name}")


async def write_ledger():
    roadside = Roadside("pattern")
    roadside.store = FileStore(RELEASE)
    roadside.restart()
    await roadside.live(30, structs.replace(EIGHT_PHASE.plan, offset_s=7))


async def write_run(scratch):
    """Four minutes of the example corridor under phase control."""
    scenario = Scenario(corridor=CORRIDOR, minutes=4, warmup_minutes=0)
    sent, heard, history = [], [], History(RELEASE / "history.sqlite")
    async with Bench(
        RunSpec(scenario=scenario, penetration=0.05, event_folder=str(scratch / "events"))
    ) as bench:
        system, edge = bench.system, bench.system.edges[2]
        recording = RecordingSettings(directory=str(RELEASE / "recording"))
        recorder = RecordingEstimator(CORRIDOR, 2, SensingSettings(), recording)
        edge.agent = edge._new_agent(recorder)
        publish, hear = system.bus.publish, edge.on_datagram
        system.bus.publish = lambda name, some: (sent.extend(some), publish(name, some))
        edge.on_datagram = lambda data: (heard.append(data), hear(data))
        desk, told = Desk({"example": system.control}, history, lambda: system.now_s), 0
        while not bench.done:
            await bench.step()
            for decision in system.decisions[told:]:
                desk.on_decision(decision)
            told = len(system.decisions)
            desk.tick()
            if system.now_s == scenario.start_s + 110:
                recorder.close()
        (RELEASE / "learned.json").write_bytes(recorder.learned())
        await desk.flush()
        await desk.amend("example", lambda _: ORDERS, "operator", "fixed the cycle at 110 s")
        last = {}
        for each in sent:
            last[each.topic, b'"intent"' in each.payload, b'"serial"' in each.payload] = each
        kept = [each for each in last.values() if b'"serial"' in each.payload or "forecast" not in each.topic]
        lines = (f'{{"topic":"{each.topic}","payload":{each.payload.decode()}}}\n' for each in kept)
        (RELEASE / "messages.jsonl").write_text("".join(lines))
        await bench.finish()
    history.close()
    with closing(sqlite3.connect(RELEASE / "history.sqlite")) as db:
        db.execute("PRAGMA wal_checkpoint")
    logs = (scratch / "events").rglob("*.csv")
    (log,) = (path for path in logs if path.read_text().splitlines()[1].split(",")[1] == "2")
    shutil.copy(log, RELEASE / "events.csv")
    datagrams = "".join(f"{each.hex()}\n" for each in heard[:3])
    (RELEASE / "datagrams.txt").write_text(datagrams)
    (RELEASE / "decoded.jsonl").write_text(tscs("decode", stdin=datagrams).stdout)


def main():
    quiet_logs()
    RELEASE.mkdir()
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        write_settings(scratch)
        asyncio.run(write_ledger())
        asyncio.run(write_run(scratch))
        write_json("commands.json", surface.commands())
        write_json("python.json", surface.python_names())
        write_json("schemas.json", surface.message_schemas())
        (RELEASE / "replayed.jsonl").write_text(tscs("replay", RELEASE / "recording").stdout)
        write_json("outputs.json", {each: surface.output_of(each, scratch) for each in surface.OUTPUTS})
        answers, _ = asyncio.run(surface.served(scratch))
        write_json(
            "api.json",
            {
                asked: [status, surface.shape_of(asked, content)]
                for asked, (status, content) in answers.items()
            },
        )


if __name__ == "__main__":
    main()
