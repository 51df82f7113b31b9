"""What users stored with the first release opens whole."""

import json
import shutil
import tomllib

import msgspec
import pytest

from coordinator.optimizer.tuning import load_tuning
from coordinator.settings import load_centre
from corridor.files import load_corridor, save_corridor
from corridor.tomlfile import load_toml
from edge_agent.controller.ledger import Ledger
from edge_agent.sensing import SensingSettings, TrafficEstimator
from edge_agent.settings import load_site
from edge_agent.store import FileStore
from protocols.ntcip.settings import UserFile
from sim.emulator.options import load_options
from tests.compat.surface import RELEASE, stored
from tests.support.commands import tscs


def lost(written, read, place=""):
    """Each value that was written and is missing, or different, in what was read."""
    if isinstance(read, msgspec.Struct):
        read = {key: getattr(read, key) for key in written if hasattr(read, key)}
    if isinstance(written, dict) and isinstance(read, dict):
        read = {str(key): value for key, value in read.items()}
        pairs = [(f".{key}", value, read.get(key)) for key, value in written.items() if key != "format"]
    elif isinstance(written, list) and isinstance(read, list | tuple) and len(written) == len(read):
        pairs = [(f"[{index}]", value, read[index]) for index, value in enumerate(written)]
    else:
        same = read == (pytest.approx(written) if isinstance(written, float) else written)
        return [] if same else [f"{place}: {written!r} became {read!r}"]
    return [each for step, old, new in pairs for each in lost(old, new, place + step)]


def test_a_lost_value_is_noticed():
    assert lost({"a": [1, {"b": 2.0}], "c": 0}, {"a": (1, {"b": 2.5}), "d": 0}) == [
        ".a[1].b: 2.0 became 2.5",
        ".c: 0 became None",
    ]


LOADERS = {
    "corridor.toml": load_corridor,
    "edge.toml": lambda path: load_site(path).settings,
    "installed-edge.toml": lambda path: load_site(path).settings,
    "coordinator.toml": lambda path: load_centre(path).settings,
    "installed-coordinator.toml": lambda path: load_centre(path).settings,
    "tuning.toml": load_tuning,
    "emulator.toml": load_options,
    "snmp-user.toml": lambda path: load_toml(path, UserFile),
}


@pytest.mark.parametrize("name", LOADERS)
def test_every_value_of_a_settings_file_is_read(tmp_path, name):
    (tmp_path / "corridors").mkdir()
    for source, copy in (("corridor.toml",) * 2, ("corridor.toml", "corridors/example.toml"), (name, name)):
        shutil.copy(RELEASE / source, tmp_path / copy)
    assert lost(tomllib.loads((RELEASE / name).read_text()), LOADERS[name](tmp_path / name)) == []


def test_an_edge_whose_settings_name_no_delivery_stays_in_shadow(tmp_path):
    shutil.copy(RELEASE / "corridor.toml", tmp_path)
    (tmp_path / "edge.toml").write_text('corridor = "corridor.toml"\nsignal = 2\n')
    assert load_site(tmp_path / "edge.toml").settings.control.delivery == "shadow"


def test_a_corridor_file_that_is_saved_again_loses_nothing(tmp_path):
    save_corridor(load_corridor(RELEASE / "corridor.toml"), tmp_path / "again.toml")
    written = tomllib.loads((RELEASE / "corridor.toml").read_text())
    assert lost(written, load_corridor(tmp_path / "again.toml")) == []


def test_the_ledger_still_knows_what_was_written_to_the_controller(tmp_path):
    shutil.copy(RELEASE / "ledger.json", tmp_path)
    written = stored("ledger.json")
    assert written["commanding"] and written["spares"] and written["downloads_s"]
    assert lost(written, Ledger(FileStore(tmp_path), 3).entries) == []


def test_what_was_learned_is_restored():
    estimator = TrafficEstimator(load_corridor(RELEASE / "corridor.toml"), 2, SensingSettings())
    written = stored("learned.json")
    assert lost(written, json.loads(estimator.learned())) != []
    estimator.restore((RELEASE / "learned.json").read_bytes())
    assert lost(written, json.loads(estimator.learned())) == []


def test_a_recording_replays_to_its_end():
    """The estimator may change, so its forecasts need only be of the same moments and lane groups, and near."""
    then = [json.loads(line) for line in (RELEASE / "replayed.jsonl").read_text().splitlines()]
    now = [json.loads(line) for line in tscs("replay", RELEASE / "recording").stdout.splitlines()]

    def outline(forecasts):
        return [(each["signal"], each["time_s"], [g["group"] for g in each["groups"]]) for each in forecasts]

    def total(forecasts, key):
        return sum(group[key] for each in forecasts for group in each["groups"])

    assert len(then) >= 3 and outline(now) == outline(then)
    for key in ("queue_veh", "flow_vph", "sat_flow_vph"):
        assert total(now, key) == pytest.approx(total(then, key), rel=0.5)
