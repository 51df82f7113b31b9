import contextlib
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocols import messages
from protocols.messages import (
    BadMessageError,
    Discharge,
    Forecast,
    GroupForecast,
    Intent,
    LinkPrices,
    PlanOrder,
    SensingHealth,
    StageCall,
    Status,
    TimedPlan,
    decode,
    encode,
)
from protocols.transport import Publication
from tests.support.arterial import arterial

TIMING = TimedPlan(plan=arterial(1, eight_phase=(1,)).signals[0].plan, zero_s=1.7e9)
GROUP = GroupForecast(group="NBL", queue_veh=2.5, flow_vph=300, sat_flow_vph=1800, queue_tenths_veh=(25, 26))
EDGE = {"corridor": "main", "signal": 7, "time_s": 1.7e9}
COORDINATOR = {"corridor": "main", "coordinator": "north", "serial": 5, "time_s": 1.7e9, "stage": "minor"}
SAMPLES = {
    "tscs/v1/main/7/forecast": Forecast(**EDGE, serial=5, groups=(GROUP,)),
    "tscs/v1/main/7/discharge": Discharge(
        **EDGE,
        start_s=1.7e9,
        hundredths_veh={8: (0, 50)},
        intent=Intent(
            start_s=1.7e9,
            hundredths_veh={8: (90, 0)},
            prices=(LinkPrices(from_node=8, to_node=7, prices_s=(-9, 60)),),
        ),
    ),
    "tscs/v1/main/7/status": Status(
        **EDGE,
        mode="adaptive",
        delivery="pattern",
        running=TIMING,
        greens=((2, 1.0, 2.0),),
        sensing=SensingHealth(detector_faults={3: "stuck on"}),
    ),
    "tscs/v1/main/call": StageCall(**COORDINATOR),
    "tscs/v1/main/7/plan": PlanOrder(**COORDINATOR, signal=7, expires_s=1.8e9, timing=TIMING),
}
FORECAST = encode(SAMPLES["tscs/v1/main/7/forecast"])
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=4), inner, max_size=3),
    max_leaves=6,
)


def altered(publication, **fields):
    return Publication(publication.topic, json.dumps(json.loads(publication.payload) | fields).encode())


@pytest.mark.parametrize("topic", SAMPLES)
def test_each_message_has_its_topic_and_comes_back_the_same(topic):
    publication = encode(SAMPLES[topic])
    assert publication.topic == topic
    assert decode(publication) == SAMPLES[topic]


def test_a_version_1_payload_as_another_program_would_write_it():
    payload = b"""{"corridor": "main", "signal": 7, "time_s": 1700000000, "serial": 5, "added_later": [1],
        "groups": [{"group": "NBL", "queue_veh": 2.5, "flow_vph": 300, "sat_flow_vph": 1800,
                    "queue_tenths_veh": [25, 26], "added_later": true}]}"""
    assert decode(Publication(FORECAST.topic, payload)) == SAMPLES[FORECAST.topic]


def test_a_filter_covers_all_of_a_corridors_signals():
    assert messages.topic(Status, "main") == "tscs/v1/main/+/status"


@pytest.mark.parametrize(
    "topic",
    [
        "tscs/v1/main/8/forecast",
        "tscs/v1/other/7/forecast",
        "tscs/v2/main/7/forecast",
        "tscs/v1/main/7/x",
        "",
    ],
)
def test_a_message_under_another_topic_is_refused(topic):
    with pytest.raises(BadMessageError):
        decode(Publication(topic, FORECAST.payload))


@pytest.mark.parametrize(
    "publication",
    [
        altered(FORECAST, time_s=float("nan")),
        altered(FORECAST, time_s=-1),
        altered(FORECAST, serial=2**60),
        altered(FORECAST, groups=[{"group": "NBL", "queue_veh": -1, "flow_vph": 0, "sat_flow_vph": 1}]),
        altered(FORECAST, padding="x" * messages.MAX_PAYLOAD_BYTES),
        Publication(FORECAST.topic, b'{"later":' + b"[" * 200_000),
        Publication(FORECAST.topic, FORECAST.payload.replace(b"NBL", b"\xff\xfe")),
        Publication(FORECAST.topic, FORECAST.payload[:-1]),
        Publication(FORECAST.topic, b""),
    ],
    ids=["nan", "time", "serial", "queue", "size", "nesting", "encoding", "cut", "empty"],
)
def test_a_payload_out_of_bounds_is_refused(publication):
    with pytest.raises(BadMessageError):
        decode(publication)


@given(st.sampled_from(list(SAMPLES.values())), st.data())
def test_a_damaged_message_is_refused_or_is_a_sound_message(message, data):
    publication = encode(message)
    name = data.draw(st.sampled_from(message.__struct_fields__))
    place = data.draw(st.integers(0, len(publication.payload)))
    spliced = (
        publication.payload[:place] + data.draw(st.binary(max_size=4)) + publication.payload[place + 1 :]
    )
    for damaged in (altered(publication, **{name: data.draw(JSON)}), Publication(publication.topic, spliced)):
        read = message
        with contextlib.suppress(BadMessageError):
            read = decode(damaged)
        assert encode(read).topic == publication.topic
        assert decode(encode(read)) == read
