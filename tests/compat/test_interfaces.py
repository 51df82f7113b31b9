"""Programs written against the first release keep working. Names may be added, and none taken away."""

import asyncio
import json
import math
import sqlite3
from contextlib import closing

import pytest

from tests.compat import surface
from tests.compat.surface import RELEASE, stored
from tests.support.commands import tscs
from tests.support.needs import program


@pytest.mark.parametrize("command", stored("commands.json"))
def test_a_command_takes_all_that_it_took(command):
    then, now = stored("commands.json")[command], surface.commands()[command]
    assert [name for name in then if name not in now] == []
    assert [name for name in now if now[name]["required"] and not then.get(name, {}).get("required")] == []
    for name, old in then.items():
        new = now[name]
        assert new["flag"] == old["flag"], name
        assert not new["choices"] or (old["choices"] and set(old["choices"]) <= set(new["choices"])), name
        (old_low, old_high), (low, high) = (
            (-math.inf if least is None else least, math.inf if most is None else most)
            for least, most in (old["range"], new["range"])
        )
        assert low <= old_low and old_high <= high, name


@pytest.mark.parametrize("name", stored("python.json"))
def test_a_function_or_record_takes_all_that_it_took(name):
    then, now = stored("python.json")[name], surface.python_names()[name]
    by_position = [each for each, kind, _ in then if kind != "KEYWORD_ONLY"]
    assert [each for each, kind, _ in now if kind != "KEYWORD_ONLY"][: len(by_position)] == by_position
    assert {each for each, _, _ in then} <= {each for each, _, _ in now}
    assert {each for each, _, required in now if required} <= {each for each, _, required in then if required}


@pytest.mark.parametrize("command", surface.OUTPUTS)
def test_a_command_writes_every_key_or_column_that_it_wrote(tmp_path, command):
    now = surface.output_of(command, tmp_path)
    assert [name for name in stored("outputs.json")[command] if name not in now] == []


@pytest.mark.parametrize("options", [(), ("--map-bodies",)])
def test_decode_prints_what_it_printed(options):
    printed = tscs("decode", *options, stdin=(RELEASE / "datagrams.txt").read_text()).stdout
    assert printed == (RELEASE / "decoded.jsonl").read_text()


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    program("mosquitto")
    return asyncio.run(surface.served(tmp_path_factory.mktemp("coordinator")))


@pytest.mark.parametrize("asked", stored("api.json"))
def test_a_route_answers_as_it_did(served, asked):
    (old_status, old_names), (status, content) = stored("api.json")[asked], served[0][asked]
    assert status == old_status, content
    names = surface.shape_of(asked, content)
    assert [name for name in old_names if name not in names] == []


def stored_rows(table):
    with closing(sqlite3.connect(f"{(RELEASE / 'history.sqlite').as_uri()}?immutable=1", uri=True)) as db:
        db.row_factory = sqlite3.Row
        return [dict(row) for row in db.execute(f"SELECT * FROM {table}")]


@pytest.mark.parametrize("table", ["plans", "events"])
def test_the_history_gives_every_row_that_it_held(served, table):
    answers, shift_s = served
    given = {row["id"]: row for row in answers[f"GET corridors/example/{table}?limit=1000"][1][table]}
    rows = stored_rows(table)
    assert len(rows) >= 4
    for row in rows:
        row["time_s"] += shift_s
        if "timing" in row:
            row["timing"] = json.loads(row["timing"])
        assert {key: given[row["id"]][key] for key in row} == row


def test_the_standing_orders_in_the_history_still_hold(served):
    corridor = served[0]["GET corridors/example"][1]
    (row,) = stored_rows("orders")
    orders = json.loads(row["orders"])
    assert orders["fixed_cycle_s"] == 110 and {key: corridor["orders"][key] for key in orders} == orders
    assert [each["directive"] for each in corridor["signals"]] == ["adaptive"] * 3 + ["shadow"]
