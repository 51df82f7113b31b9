"""Whole scenarios, against SUMO run by itself."""

import json
import shutil
from itertools import pairwise
from xml.etree import ElementTree

import pytest

from corridor.errors import InputError
from corridor.files import load_corridor, save_corridor
from protocols.eventlog import Code, read_events
from sim.bench.cache import code_version
from sim.bench.pool import run_apart
from sim.bench.spec import RunSpec
from sim.comparators.stage_choice import RULES, _Junction
from sim.imported.importer import import_scenario
from sim.safety import SafetyMonitor
from sim.scenario import Scenario
from tests.support.commands import tscs
from tests.support.scenarios import plain_delay_s, write_scenario

OFFSET = '<tlLogic id="B0" programID="0" offset="23"/>'
BAYS = ("--turn-lanes=1", "--turn-lanes.length=60")


def run(corridor, arm="baseline", **changes):
    scenario = Scenario(corridor=corridor, conditions="ideal", warmup_minutes=0)
    return run_apart(RunSpec(scenario=scenario, arm=arm, **changes))


@pytest.mark.parametrize(
    ("options", "changes"),
    [
        (("-L2", "--tls.cycle.time=77", "--tls.allred.time=2"), {"begin": 25_231, "step": 0.5}),
        (("--sidewalks.guess", "--crossings.guess", "--tls.cycle.time=110"), {"walkers": True}),
        (("--turn-lanes=1", "--turn-lanes.length=9"), {}),  # which leaves a metre or so at the stop line
    ],
)
def test_a_fixed_program_on_the_emulator_gives_sumos_own_delay(tmp_path, options, changes):
    config = write_scenario(tmp_path, *options, seconds=400, additional=OFFSET, **changes)
    result = run(import_scenario(config).corridor)
    assert result.traffic.trip_delay_s == pytest.approx(plain_delay_s(config), rel=0.01)
    assert not result.violations
    assert bool(result.traffic.ped_wait_s) == ("walkers" in changes)


@pytest.mark.parametrize("kind", ["actuated", "NEMA"])
def test_an_actuated_program_on_the_emulator_is_within_5_percent_of_sumo(tmp_path, kind):
    config = write_scenario(tmp_path, *BAYS, f"--tls.default-type={kind}", seconds=2400)
    corridor = import_scenario(config).corridor
    assert not corridor.assumed_loops()
    assert run(corridor).traffic.trip_delay_s == pytest.approx(plain_delay_s(config), rel=0.05)


@pytest.mark.parametrize("controller", ["TS2", "Type170"])
def test_coordinated_nema_keeps_sumos_offset(tmp_path, controller):
    write_scenario(tmp_path, *BAYS, "--tls.default-type=NEMA")
    logics = ElementTree.parse(tmp_path / "street.net.xml").findall("tlLogic")
    for logic in logics:
        logic.attrib |= {"programID": "1", "offset": "37"}
        for phase in logic.findall("phase"):
            phase.set("maxDur", {"2": "35", "6": "30", "5": "15", "1": "10"}.get(phase.get("name"), "15"))
        given = {"coordinate-mode": "true", "total-cycle-length": "95", "controllerType": controller}
        logic.extend(ElementTree.Element("param", key=key, value=value) for key, value in given.items())
    states = '<timedEvent type="SaveTLSSwitchStates" source="A0" dest="states.xml"/>'
    added = "".join(ElementTree.tostring(each, "unicode") for each in logics) + states
    config = write_scenario(tmp_path, *BAYS, "--tls.default-type=NEMA", seconds=400, additional=added)
    corridor = import_scenario(config).corridor
    signal, result = corridor.signals[0], run(corridor, record=True)
    assert not (tmp_path / "states.xml").exists()
    plain_delay_s(config)
    link = next(head for head in signal.sumo.heads if head.phase == 2).green.index("G")
    shown = [
        (float(each.get("time")), each.get("state")[link])
        for each in ElementTree.parse(tmp_path / "states.xml").getroot()
    ]
    theirs_s = [at_s for (_, was), (at_s, now) in pairwise(shown) if (was, now) == ("G", "y")]
    zero_s = Scenario(corridor=corridor, warmup_minutes=0).measured_from_s
    ours_s = [end_s - zero_s for phase, _, end_s in result.greens[signal.id] if phase == 2]
    assert ours_s[-2:] == pytest.approx(theirs_s[-2:], abs=1)


def test_a_scenarios_loop_is_kept_and_counts_what_sumos_counts(tmp_path):
    loop = '<inductionLoop id="up" lane="left0A0_0" pos="-80" period="300" file="loop.xml"/>'
    config = write_scenario(tmp_path, seconds=300, step=0.2, additional=loop)
    corridor = import_scenario(config).corridor
    ((signal, own),) = [
        (s, d) for s in corridor.signals for _, g in s.lane_groups() for d in g.detectors if not d.assumed
    ]
    assert (own.setback_m, own.phase) == (80, None)
    run(corridor, event_folder=str(tmp_path / "events"))
    assert not (tmp_path / "loop.xml").exists()
    events = [
        each
        for path in (tmp_path / "events").glob(f"events-{signal.id}-*.csv")
        for each in read_events(path)[signal.id]
    ]
    counted = sum((each.code, each.parameter) == (Code.DETECTOR_ON, own.channel) for each in events)
    plain_delay_s(config)
    assert counted == int(ElementTree.parse(tmp_path / "loop.xml").find("interval").get("nVehEntered")) > 20


def test_the_command_line_imports_a_scenario_that_can_be_moved_and_controls_it(tmp_path):
    config = write_scenario(tmp_path / "Straße 1", "-L2", seconds=300)
    done = tscs("import-sumo", config, "-o", config.with_name("network.toml"))
    assert "2 signals" in done.stdout
    assert "stop-line detectors are assumed" in done.stdout
    moved = shutil.move(config.parent, tmp_path / "moved here")
    tscs("sim", "run", moved / "network.toml", "--penetration", 1, "--jobs", 1, "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out" / "summary.json").read_text())
    assert summary["minutes"] == 5
    assert all(summary["plans_by_signal"].values())
    assert summary["adaptive"]["trip_delay_s"] < 0.8 * summary["baseline"]["trip_delay_s"]
    assert summary["adaptive"]["travel_time_s"]["forward"] > 0


@pytest.fixture(scope="module")
def fixed(tmp_path_factory):
    return import_scenario(write_scenario(tmp_path_factory.mktemp("fixed"), *BAYS, seconds=0)).corridor


def test_the_signals_are_joined_and_a_scenario_with_no_end_lasts_until_its_last_trip(fixed):
    assert [each.signals for each in fixed.arterials] == [(1, 2)]
    assert [(a.id, a.from_node) for a in fixed.signal(2).approaches if a.major] == [("WB", None), ("EB", 1)]
    assert 120 < fixed.sumo.period_s <= 420


@pytest.mark.parametrize("arm", ["greedy", "max-pressure", "sumo-actuated"])
def test_each_rival_beats_a_fixed_program(fixed, arm):
    assert run(fixed, arm).traffic.trip_delay_s < 0.8 * run(fixed, "sumo").traffic.trip_delay_s


def test_a_rival_that_wants_another_stage_every_second_keeps_minimums_and_clearances(fixed):
    signal = fixed.signals[0]
    junction, monitor, greens = _Junction(signal, RULES["greedy"], 0), SafetyMonitor(signal), set()
    for second in range(300):
        if junction.free(second):
            junction.choose([[(second * 7 % len(signal.sumo.heads[0].green), 1.0)]], second)
        monitor.observe(second, shown := junction.shown(second))
        greens.add(shown.green)
    assert not monitor.violations
    assert len(greens) > 3


def test_a_signal_that_cannot_be_expressed_is_named_and_can_be_left_to_sumo(tmp_path):
    config = write_scenario(tmp_path, seconds=200)
    network = tmp_path / "street.net.xml"
    network.write_text(network.read_text().replace('id="B0" type="static"', 'id="B0" type="delay_based"'))
    with pytest.raises(InputError, match=r"signal B0: its program is of type delay_based.*\n.*--leave B0"):
        import_scenario(config)
    corridor = import_scenario(config, leave=["B0"]).corridor
    assert run(corridor).traffic.trip_delay_s == pytest.approx(plain_delay_s(config), rel=0.01)


@pytest.mark.parametrize(
    ("options", "name", "edit", "cause"),
    [
        (("--lefthand",), "street.sumocfg", ("", ""), "traffic keeps left"),
        ((), "street.sumocfg", ('length value="1"', 'length value="0.3"'), "step-length is 0.3 s"),
        ((), "street.sumocfg", ("</configuration>", ""), "SUMO cannot run it"),
        ((), "street.sumocfg", ("street.net", "gone.net"), "gone.net.xml: No such file"),
        ((), "street.net.xml", ("</net>", ""), "street.net.xml: not valid XML"),
        ((), "street.rou.xml", ("A0top0", "nowhere"), "SUMO cannot run it: .*nowhere"),
    ],
)
def test_a_bad_scenario_is_refused_with_its_cause(tmp_path, options, name, edit, cause):
    config = write_scenario(tmp_path, *options, seconds=60)
    (tmp_path / name).write_text((tmp_path / name).read_text().replace(*edit))
    with pytest.raises(InputError, match=cause):
        import_scenario(config)


def test_a_scenario_that_has_changed_since_its_import_is_not_run(tmp_path):
    save_corridor(import_scenario(write_scenario(tmp_path, seconds=60)).corridor, tmp_path / "network.toml")
    corridor = load_corridor(tmp_path / "network.toml")
    spec = RunSpec(scenario=Scenario(corridor=corridor, warmup_minutes=0))
    cached_as = code_version(spec)
    write_scenario(tmp_path, "-L2", seconds=60)
    assert code_version(spec) != cached_as
    with pytest.raises(InputError, match="import the scenario again"):
        run(corridor)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [({"demand": "peak"}, "traffic of its SUMO scenario"), ({"warmup_minutes": 30}, "lasts only")],
)
def test_options_that_a_scenario_cannot_meet_are_refused(fixed, changes, cause):
    with pytest.raises(InputError, match=cause):
        Scenario(corridor=fixed, **{"warmup_minutes": 0} | changes)
