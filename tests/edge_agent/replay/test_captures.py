import csv
import gzip
import io
import struct
from datetime import UTC, datetime

import pytest

from corridor.errors import InputError
from corridor.files import save_corridor
from corridor.utdf import import_corridor, read_utdf
from edge_agent.radio import Tracker
from edge_agent.replay.captures import holds_datagrams, packets, sightings
from sim.roadside import Roadside, RoadsideOptions
from sim.wiring import VehicleFix
from tests.support.cases import CASES
from tests.support.commands import tscs

RADIO = CASES / "radio"
START_S = datetime(2026, 3, 17, 15, tzinfo=UTC).timestamp()  # 08:00 by the log's clock


def listed(path, tracker=None):
    assert holds_datagrams(path)
    return list(sightings(str(path), packets([path], [].append), tracker))


@pytest.mark.parametrize("name", ["capture.pcap", "log-record-wsmp.hex", "log-record-bare-frame.hex"])
def test_a_capture_gives_its_vehicles_with_their_times(name, tmp_path):
    (tmp_path / "packed").write_bytes(gzip.compress((RADIO / name).read_bytes()))
    found = listed(RADIO / name)
    assert [(each.vehicle, each.sec_mark) for each in found] == [
        ("0a0b0c0d", mark) for mark in (1000, 1100, 1200)
    ]
    assert all(each.time for each in found) and listed(tmp_path / "packed") == found


def test_no_vehicle_comes_with_its_cause(tmp_path):
    (tmp_path / "noise.hex").write_text("ff" * 40 + "\n")
    with pytest.raises(InputError, match="no BSM decodes: no known envelope"):
        listed(tmp_path / "noise.hex")


def write_drive(path, corridor):
    """An on-board unit's log: a car comes up the northbound approach of signal 1, and stops 60 m from the line."""
    roadside, records = Roadside(corridor, 1, RoadsideOptions()), []
    for second in range(1, 200):
        back_m = max(190 - 10 * (second - 20), 75) if second > 20 else None
        fixes = [VehicleFix(1, 1.8, -back_m, 10.0 * (back_m > 75), 0, 5)] if back_m and second < 60 else []
        for data in roadside.step(START_S + second, fixes)[1]:
            records.append(struct.pack("<17xIHxH", int(START_S + second), 0, len(data)) + data)
    path.write_bytes(b"".join(records))


def test_a_units_log_is_placed_on_the_street_and_lengthens_the_logs_queue(tmp_path):
    corridor = import_corridor(read_utdf(CASES / "utdf/base.csv"), [1, 2]).corridor
    save_corridor(corridor, tmp_path / "street.toml")
    write_drive(drive := tmp_path / "unit.log", corridor)
    placed = [each for each in listed(drive, Tracker(corridor, 1)) if each.approach]
    assert {each.approach for each in placed} == {"NB"} and placed[-1].distance_m == pytest.approx(58, abs=8)

    def queue_veh(*more):
        log, street = CASES / "logs/other-device-id.csv", tmp_path / "street.toml"
        done = tscs("replay", log, drive, "--corridor", street, "--signal", 1, *more)
        rows = csv.DictReader(io.StringIO(done.stdout))
        return float(next(row for row in rows if row["lane_group"] == "NBT")["queue_veh"]), done.stderr

    (unheard_veh, said), (heard_veh, _) = queue_veh(), queue_veh("--utc-offset", -7)
    assert "--utc-offset" in said and heard_veh > unheard_veh + 1
