"""The whole loop, with SUMO."""

import json
import re

import pytest
from msgspec import structs

from corridor.files import save_corridor
from protocols.eventlog import Code, read_events
from sim.bench.pool import run_apart
from sim.bench.spec import Hardware, RunSpec
from sim.calibration.checks import calibrate
from sim.calibration.textbook import geh, hcm_delay_s
from sim.load.city import shortened
from sim.scenario import Scenario
from tests.support.cabinet import CORRIDOR
from tests.support.commands import tscs
from tests.support.netsnmp import emulator

PAIR = shortened(CORRIDOR, 2)


def spec(minutes=6, corridor=PAIR, **changes):
    return RunSpec(scenario=Scenario(corridor=corridor, minutes=minutes, warmup_minutes=2), **changes)


def out_of_step(pair):
    """With the second signal half a cycle off, so that the coordinator has cause to send a plan."""
    first, second = pair.signals
    offset_s = (second.plan.offset_s + second.plan.cycle_s // 2) % second.plan.cycle_s
    second = structs.replace(second, plan=structs.replace(second.plan, offset_s=offset_s))
    return structs.replace(pair, signals=(first, second))


@pytest.mark.parametrize("delivery", ["pattern", "phase-control"])
def test_wire_and_memory_give_the_same_plans_and_traffic(delivery):
    wire, memory = (
        run_apart(spec(corridor=out_of_step(PAIR), delivery=delivery, transport=each))
        for each in ("wire", "memory")
    )
    assert {each.signal for each in wire.control.plans} == {1, 2}
    assert (wire.control.plans, wire.traffic) == (memory.control.plans, memory.traffic)
    assert wire.control.counters["bsms"] == memory.control.counters["bsms"] > 1000


def test_the_demo_lowers_delay_safely_and_writes_its_report(tmp_path):
    printed = tscs("demo", "--minutes", 6, "--warmup-minutes", 2, "--out", tmp_path).stdout
    summary = json.loads((tmp_path / "summary.json").read_text())
    row = next(line for line in printed.splitlines() if line.startswith(f"{summary['scheme']}  "))
    shown_pct = [float(each) for each in re.findall(r"([+-][\d.]+)%", row)]
    assert shown_pct == pytest.approx(list(summary["change_pct"].values()), abs=0.056)  # Each is rounded.
    compared = json.loads((tmp_path / "compare.json").read_text())
    assert [each["scheme"] for each in compared["schemes"]] == ["plan", "in-step", "cycle-free", "pattern"]
    assert summary in compared["schemes"] and all(reason in printed for reason in compared["reasons"])
    assert (summary["conditions"], summary["transport"]) == ("street", "wire")
    assert summary["change_pct"]["total"] < 0 < min(summary["plans_by_signal"].values())
    assert summary["safety_violations"] == summary["adaptive"]["teleports"] == 0
    assert summary["baseline"]["vehicles"] == summary["adaptive"]["vehicles"]
    assert summary["queue_mae_veh"] < 1.5 and summary["uplink_bytes_per_s"] < 1000
    report = (tmp_path / "report.html").read_text()
    assert report.count('aria-label="Time-space diagram"') == 2 and "http" not in report


@pytest.mark.parametrize("arm", ["retimed", "webster", "free", "max-pressure", "max-pressure-estimated"])
def test_each_comparator_serves_the_traffic(arm):
    result = run_apart(spec(arm=arm))
    assert (result.violations, result.traffic.teleports) == ([], 0)
    assert 3 < result.traffic.delay_s() < 60


def test_a_given_plan_runs_in_place_of_the_files():
    plans = tuple(structs.replace(each.plan, offset_s=each.plan.offset_s + 20) for each in PAIR.signals)
    before, after = (
        run_apart(spec(4, record=True, **each))
        for each in ({"arm": "baseline"}, {"arm": "retimed", "plans": plans})
    )
    ends_s = [[end_s for phase, _, end_s in each.greens[1] if phase == 2][-1] for each in (before, after)]
    assert (ends_s[1] - ends_s[0]) % plans[0].cycle_s == pytest.approx(20)


def test_as_built_is_compared_with_loops_and_ends_with_a_verdict(tmp_path):
    save_corridor(PAIR, tmp_path / "c.toml")
    text = (tmp_path / "c.toml").read_text()
    (tmp_path / "c.toml").write_text(text.replace("setback_m = 143.0", "setback_m = 143.0, assumed = true"))
    options = ("--minutes", 3, "--warmup-minutes", 1, "--detectors", "both", "--out", tmp_path)
    printed = tscs("sim", "run", tmp_path / "c.toml", *options).stdout
    loops = json.loads((tmp_path / "summary.json").read_text())
    built = loops["as_built"]
    assert [(each["detectors"], each["assumed_loops"]) for each in (loops, built)] == [
        ("with-loops", 8),
        ("as-built", 0),
    ]
    assert loops["baseline"] == built["baseline"] and loops["queue_mae_veh"] != built["queue_mae_veh"]
    assert "8 assumed loops" in printed and "harm as built" in printed.lower()
    assert all(each["text"] in printed for each in (*loops["harm"], *built["harm"]))
    assert "What loops would buy" in (tmp_path / "report.html").read_text()


def test_demand_follows_its_steps():
    peak, shift = (Scenario(corridor=CORRIDOR, demand=each).levels() for each in ("peak", "shift"))
    assert [(level.end_s / 60, level.other) for level in peak][:3] == [(30, 0.5), (45, 0.65), (60, 0.85)]
    assert shift[1] == (1800, 4500, 0.7, 1.5, 1.0)


def test_the_bench_passes_its_own_calibration():
    findings = calibrate(Scenario(corridor=PAIR, minutes=40, warmup_minutes=5), [1])
    assert [each.passed for each in findings if each.limit] == [True, True, None, True, True, True], findings


def test_the_textbook_formulas():
    group = structs.replace(CORRIDOR.signals[0].approaches[2].lane_groups[1], sat_flow_vph=1800)  # 320 veh/h
    assert hcm_delay_s(group, 640, 100, 0.25) == pytest.approx(25.26 + 2.78, abs=0.02)
    assert geh(1150, 1000) == pytest.approx(4.57, abs=0.01)


def test_names_stay_text_in_the_report_and_atspm_reads_the_event_log(tmp_path):
    from atspm import SignalDataProcessor

    save_corridor(structs.replace(PAIR, name="<script>x</script>"), tmp_path / "c.toml")
    tscs(
        "sim",
        "run",
        tmp_path / "c.toml",
        "--minutes",
        13,
        "--warmup-minutes",
        2,
        "--event-logs",
        "--out",
        tmp_path,
    )
    assert "<script>" not in (tmp_path / "report.html").read_text()
    log = next((tmp_path / "events" / "baseline-seed-1").glob("events-1-*.csv"))
    steps = [{"name": name, "params": {}} for name in ("actuations", "terminations")]
    with SignalDataProcessor(raw_data=str(log), bin_size=15, verbose=0, aggregations=steps) as processor:
        processor.load()
        processor.aggregate()
        counted = processor.conn.execute(
            "SELECT sum(Total) FROM actuations WHERE Detector IN (4, 5)"
        ).fetchone()[0]
        ends = dict(
            processor.conn.execute("SELECT Phase, sum(Total) FROM terminations GROUP BY Phase").fetchall()
        )
    assert geh(4 * counted, 1010) < 5  # the eastbound advance loops
    assert ends[2] == pytest.approx(9, abs=1)
    assert len(tscs("replay", log, "--corridor", tmp_path / "c.toml").stdout.splitlines()) > 50


def test_a_study_runs_on_dask_and_resumes_without_it(tmp_path):
    from distributed import LocalCluster

    save_corridor(PAIR, tmp_path / "c.toml")
    command = ("sim", "study", tmp_path / "c.toml", "--seeds", "1-2", "--percents", "10", "--minutes", 2)
    command += ("--warmup-minutes", 1, "--out", tmp_path, "--scheduler")
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        address = cluster.scheduler_address
        first = tscs(*command, address).stdout
    assert tscs(*command, address).stdout == first and "-21.8%" in first
    cells = {cell["variant"]: cell for cell in json.loads((tmp_path / "study.json").read_text())["cells"]}
    assert cells["centralized"]["uplink_bytes_per_s"] != cells["two-stage"]["uplink_bytes_per_s"]
    assert "Time-space diagram" in (tmp_path / "report.html").read_text()


def test_a_controller_in_another_process_takes_the_place_of_an_emulator(tmp_path):
    free = structs.replace(PAIR, signals=tuple(structs.replace(s, coordinated=False) for s in PAIR.signals))
    save_corridor(free, tmp_path / "c.toml")
    with emulator(tmp_path, "--event-log", tmp_path, corridor=tmp_path / "c.toml", signal=1) as port:
        scenario = Scenario(corridor=free, minutes=1, warmup_minutes=0)
        result = run_apart(RunSpec(scenario=scenario, hardware=(Hardware(1, "127.0.0.1", port),)))
    events = [each for log in tmp_path.glob("events-1-*.csv") for each in read_events(log)[1]]
    assert sum(each.code == Code.DETECTOR_ON for each in events) > 20
    assert sum(each.served for each in result.traffic.movements if each.signal == 1) > 3
    assert 1 in {each.signal for each in result.control.plans}
