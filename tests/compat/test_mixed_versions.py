"""A city upgrades one cabinet at a time, so each side must work with the other side's first release.

Stored messages stand for what the release sends. Its stored schemas stand for what it accepts.
"""

import json

import pytest

from coordinator.optimizer.tuning import Tuning
from coordinator.stages.control import CorridorControl
from coordinator.stages.job import solve_stage
from corridor.files import load_corridor
from corridor.rules import plan_faults
from protocols import messages
from protocols.transport import Publication
from tests.compat import surface
from tests.compat.surface import RELEASE, stored, stored_messages
from tests.support.cabinet import Roadside

CORRIDOR = load_corridor(RELEASE / "corridor.toml")
SCHEMAS = stored("schemas.json")
MESSAGES = stored_messages()


def publication(message, **changes):
    return Publication(message["topic"], json.dumps(message["payload"] | changes).encode())


def stored_of(leaf):
    return [each for each in MESSAGES if each["topic"].endswith(leaf)]


@pytest.mark.parametrize("name", SCHEMAS)
def test_each_field_keeps_its_type_limits_choices_and_default(name):
    """A narrower field would refuse an old sender, and a wider one would be refused by an old reader.

    A field at its default is not sent, so a changed default would mean two things to the two sides.
    """
    then, now = SCHEMAS[name], surface.message_schemas()[name]
    assert {field: now["properties"].get(field) for field in then["properties"]} == then["properties"]
    assert sorted(now["required"]) == sorted(then["required"])
    if then.get("additionalProperties") is False:  # The release refuses a field that it does not know.
        assert now["properties"].keys() == then["properties"].keys()
    else:
        assert "additionalProperties" not in now


def test_the_stored_messages_are_of_every_kind():
    assert {type(messages.decode(publication(each))).__name__ for each in MESSAGES} == {
        *surface.MESSAGE_KINDS
    }
    assert any("intent" in each["payload"] for each in MESSAGES)


@pytest.mark.parametrize("message", MESSAGES, ids=lambda each: each["topic"])
def test_a_stored_message_is_read_whole_and_written_the_same(message):
    topic, payload = messages.encode(messages.decode(publication(message)))
    assert {"topic": topic, "payload": json.loads(payload)} == message


def orders_for_old_edges(tuning):
    """One stage of today's coordinator, as the JSON that it sends."""
    control = CorridorControl(CORRIDOR, tuning, "main")
    now_s = max(each["payload"]["time_s"] for each in MESSAGES)
    assert {"tscs/v1/example/+/status", "tscs/v1/example/+/forecast"} <= set(control.subscriptions())
    for each in stored_of("status"):
        control.on_message(publication(each, following="main"), now_s)
    (call,), _ = control.tick(now_s)
    assert call.topic == "tscs/v1/example/call"
    for each in stored_of("forecast"):
        control.on_message(publication(each, serial=json.loads(call.payload)["serial"], time_s=now_s), now_s)
    _, job = control.tick(now_s)
    sent, _ = control.finish(job, solve_stage(job), now_s)
    assert not control.counters["bad_messages"]
    assert [each.topic for each in sent] == [f"tscs/v1/example/{n}/plan" for n in (1, 2, 3, 4)]
    for signal, order in zip(CORRIDOR.signals, map(messages.decode, sent), strict=True):
        assert order.directive == "adaptive" and order.expires_s > now_s
        assert not plan_faults(order.timing.plan, signal.phase_table(), signal.plan)
    return [json.loads(each.payload) for each in sent]


@pytest.mark.parametrize(
    ("tuning", "early_end", "coordinated"),
    [
        (Tuning(scheme="plan"), False, True),
        (Tuning(scheme="in-step"), True, True),
        (Tuning(scheme="cycle-free"), True, False),
        (Tuning(early_end=False), False, True),
        (Tuning(drop_coordination=False), True, True),
    ],
)
def test_an_old_edge_gets_orders_in_the_words_that_it_knows(tuning, early_end, coordinated):
    for order in orders_for_old_edges(tuning):
        assert (order.get("early_end", False), order.get("coordinated", True)) == (early_end, coordinated)


@pytest.mark.parametrize("delivery", ["pattern", "phase-control"])
async def test_a_new_edge_answers_and_obeys_an_old_coordinator(delivery):
    roadside = Roadside(delivery)
    assert {"tscs/v1/example/call", "tscs/v1/example/3/plan"} <= set(roadside.agent.subscriptions())
    await roadside.live(20)
    for serial in (1, 2, 3, 4):
        times = {"serial": serial, "time_s": roadside.now_s}
        roadside.agent.on_message(publication(stored_of("call")[0], **times))
        roadside.agent.on_message(
            publication(stored_of("3/plan")[0], **times, expires_s=roadside.now_s + 150)
        )
        for each in stored_of("2/discharge") + stored_of("4/discharge"):
            roadside.agent.on_message(publication(each))
        await roadside.live(50)
    status = [each for each in roadside.sent if isinstance(each, messages.Status)][-1]
    assert (status.mode, status.confirmed_serial, status.rejection) == ("adaptive", 4, "")
    assert {each.serial for each in roadside.sent if isinstance(each, messages.Forecast)} >= {1, 2, 3, 4}
    assert not roadside.agent.counters["bad_messages"] and roadside.monitor.violations == []
