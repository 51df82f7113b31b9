import csv
import io
from statistics import fmean

from edge_agent.replay.intervals import Interval, intervals
from protocols.eventlog import Code, Event
from tests.support.commands import tscs
from tests.support.needs import shared_file


def test_a_lost_event_is_flagged_and_not_stretched_over_the_next_cycle():
    times = [
        (0, Code.GREEN),
        (20, Code.YELLOW),
        (100, Code.GREEN),
        (200, Code.GREEN),
        (220, Code.YELLOW),
        (320, Code.YELLOW),
    ]
    found = intervals([Event(time_s, code, 2) for time_s, code in times], Code.GREEN, (Code.YELLOW,))[2]
    assert found == [
        Interval(0, 20, True),
        Interval(100, 120, False),
        Interval(200, 220, True),
        Interval(300, 320, False),
    ]


def test_the_real_log_gives_queues_that_fit_its_counts_however_it_is_saved(tmp_path):
    log, table = (shared_file(f"data/corridors/hires_1136_{name}.csv") for name in ("events", "detectors"))
    output = tscs("replay", log, "--detectors", table).stdout
    rows = [row for row in csv.DictReader(io.StringIO(output)) if row["lane_group"] == "phase 6"]
    lines = log.read_text().splitlines()
    arrivals = len({line for line in lines if line.endswith((",82,16", ",82,17"))})
    assert len(rows) == len({line for line in lines if line.endswith(",1136,1,6")})
    # Its red is about half the cycle.
    assert 0.25 < fmean(float(row["queue_veh"]) for row in rows) / (arrivals / len(rows)) < 0.75
    doubled = [lines[0].lower(), "", *lines[1:], *lines[500:900]]
    (tmp_path / "log.csv").write_bytes("\r\n".join(doubled).replace(",", ";").encode("utf-16"))
    assert tscs("replay", tmp_path / "log.csv", "--detectors", table).stdout == output
