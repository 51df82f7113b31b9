import pytest

from corridor.geo import LocalPlane
from edge_agent.radio import RadioSettings, Tracker
from protocols import j2735
from protocols.j2735 import bsm
from tests.support.cabinet import CORRIDOR
from tests.support.messages import sample_rows

PLANE = LocalPlane(0.0, 0.0)


def eastbound(time_s, back_m, sender=1, **changes):
    """A vehicle in the through lanes before signal 2, at 10 m/s."""
    fields = {
        "count": 0,
        "temporary_id": sender,
        "sec_mark": round(time_s * 1000) % 60_000,
        "latitude": round(-7 / PLANE.north_m_per_deg * 1e7),
        "longitude": round((420 - back_m) / PLANE.east_m_per_deg * 1e7),
        "speed": 500,
        "heading": 7200,
        "length": 500,
    }
    return j2735.write_bsm(**fields | changes)


def follow(messages, **settings):
    tracker = Tracker(CORRIDOR, 2, RadioSettings(**settings))
    for time_s, datagram in messages:
        tracker.on_datagram(datagram, time_s)
    return tracker.drain(), tracker.counters


def drive(**changes):
    return [(55 + k, eastbound(55 + k, 300 - 10 * k, **changes)) for k in range(12)]


def test_the_real_drive_matches_northbound_lanes_of_the_real_map():
    tracker = Tracker(CORRIDOR, 3, RadioSettings(intersection_id=26807))
    for second, row in enumerate(sample_rows("map")):
        tracker.on_datagram(bytes.fromhex(row["hex"]), second)
    time_s, last_mark = 600 + 24.1, 24_100
    for row in sample_rows("trace"):
        time_s, last_mark = (
            time_s + (row["expected"]["secMark"] - last_mark) % 60_000 / 1000,
            row["expected"]["secMark"],
        )
        tracker.on_datagram(bytes.fromhex(row["hex"]), time_s)
    fixes = tracker.drain()
    assert (tracker.map_id, {fix.approach for fix in fixes}) == (26807, {"NB"})
    assert 10 in {fix.lane for fix in fixes}
    assert fixes[0].distance_m > 100 and fixes[-1].distance_m <= 0


def test_with_its_setting_a_map_needs_no_frame():
    bodies = [bytes.fromhex(row["hex"]) for row in sample_rows("map") if row["envelope"] == "mapdata_body"]
    assert (
        follow(enumerate(bodies, 1), map_bodies=True)[1]["maps"]
        == len(bodies)
        > follow(enumerate(bodies, 1))[1]["maps"]
    )


def test_a_track_crosses_the_minute_and_repeats_and_late_messages_change_nothing():
    clean, _ = follow(drive())
    assert [round(fix.time_s) for fix in clean] == [56, 57, 60, 63, 66]
    assert {fix.approach for fix in clean} == {"EB"}
    noisy = [
        pair
        for k, (t, data) in enumerate(drive())
        for pair in ((t, data), (t, data), (t, drive()[max(k - 2, 0)][1]))
    ]
    assert follow(noisy)[0] == clean


@pytest.mark.parametrize(
    "missing", [{"speed": bsm.NO_SPEED}, {"heading": bsm.NO_HEADING}, {"sec_mark": 65_535}]
)
def test_an_unavailable_value_is_made_up_from_the_track(missing):
    last = follow(drive(**missing))[0][-1]
    true_m = 300 - 10 * (last.time_s - 55) - 17.5
    assert last.time_s >= 64 and (last.distance_m, last.speed_mps) == pytest.approx((true_m, 10), abs=1)


def test_a_vehicle_with_no_position_or_going_away_matches_nothing():
    assert follow(drive(latitude=bsm.NO_LATITUDE))[0] == follow(drive(heading=21_600))[0] == []


def test_a_new_id_continues_the_track():
    fixes, counters = follow(drive()[:6] + drive(sender=2)[6:])
    assert (len({fix.track for fix in fixes}), counters["id_changes"]) == (1, 1)


def test_load_past_each_limit_is_shed_and_counted():
    flood = [(10.0, b"\0" * 9000), *((10.0, eastbound(10, 100, sender)) for sender in range(300))]
    _, counters = follow(flood, max_datagrams_per_s=201, max_tracks=50)
    wanted = {"datagrams_too_long": 1, "bsms": 200, "bsms_past_track_limit": 150, "datagrams_shed": 100}
    assert dict(counters) == wanted
