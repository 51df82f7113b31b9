import json
from pathlib import Path

import numpy as np
import pytest
from msgspec import structs
from typer.testing import CliRunner

from coordinator.optimizer.agency import agency_rating
from coordinator.optimizer.harm import MOVEMENT_LOSS_S, Rating, harm_done, harm_price_veh
from coordinator.optimizer.retime import file_problem, retime
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tape import Tape, run_forward
from coordinator.optimizer.tuning import Tuning
from corridor.files import load_corridor
from tests.support.arterial import arterial
from tscs.cli import build_app

CASES = Path(__file__).parents[2] / "cases" / "utdf"
CORRIDOR = arterial(4, eight_phase=(2,), spacing_m=450)


def with_signal(corridor, signal_id, **changes):
    signals = (structs.replace(s, **changes) if s.id == signal_id else s for s in corridor.signals)
    return structs.replace(corridor, signals=tuple(signals))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, ""),
        ({"major_veh": 1.02}, "the arterial"),
        ({"minor_veh": 1.02}, "the side streets"),
        ({"long_passages_per_h": 1e4}, "over 150 s"),
        ({"dilemmas_per_h": 1.05}, "dilemma zone"),
        ({"peds_waiting": 1.05}, "pedestrians"),
    ],
)
def test_each_rule_is_named_when_it_is_broken(changes, words):
    problem = file_problem(CORRIDOR, Tuning())
    agency = agency_rating(problem)._replace(peds_waiting=1.0, long_passages_per_h=1.0)
    harm = harm_done(
        problem, agency._replace(**{k: getattr(agency, k) * f for k, f in changes.items()}), agency
    )
    assert words in harm and bool(harm) == bool(changes)


def test_a_movement_may_lose_a_little_but_not_much():
    problem = file_problem(CORRIDOR, Tuning())
    agency = agency_rating(problem)

    def harm(loss_s):
        delays_s = {**agency.delays_s, (2, "NBL"): agency.delays_s[2, "NBL"] + loss_s}
        return harm_done(problem, agency._replace(delays_s=delays_s), agency)

    assert (harm(10), harm(19)) == ("", "NBL at signal 2 would lose 19 s")


@pytest.mark.parametrize("weights", [{"major_weight": 100}, {"minor_weight": 100}])
def test_no_weight_buys_one_streets_gain_with_the_others_loss(weights):
    solution = optimize(structs.replace(file_problem(CORRIDOR, Tuning(**weights)), restarts=8))
    new, agency = solution.new, solution.agency
    assert new.major_veh <= agency.major_veh and new.minor_veh <= agency.minor_veh
    assert new.major_veh + new.minor_veh < 0.97 * (agency.major_veh + agency.minor_veh)
    assert max(new.delays_s[key] - old_s for key, old_s in agency.delays_s.items()) <= MOVEMENT_LOSS_S


def price_veh(problem, **changes):
    """Of plans that are rated as the agency's are, but for these changes."""
    agency, tape = agency_rating(problem), Tape(1)
    changed = agency._replace(**{name: change(getattr(agency, name)) for name, change in changes.items()})
    terms = (
        {key: tape.term(value) for key, value in each.items()} if isinstance(each, dict) else tape.term(each)
        for each in changed
    )
    at = tape.place(harm_price_veh(problem, Rating(*terms), agency))
    values = np.zeros(tape.size)
    run_forward(*tape.arrays(), 1, tape.size, values, np.zeros((tape.size, 2)))
    return values[at]


def test_a_capacity_cut_to_just_its_counted_need_has_a_price_though_no_delay_is_predicted():
    problem = file_problem(CORRIDOR, Tuning())

    def cut_veh(multiple):
        return price_veh(problem, capacities_vps=lambda old: old | {(2, "NBL"): multiple * 60 / 3600})

    assert cut_veh(3.0) == pytest.approx(price_veh(problem))
    assert cut_veh(1.2) > price_veh(problem) + 5


def test_through_lanes_beside_a_busy_bay_need_more_spare_capacity():
    def cut_veh(left_vph):
        problem = file_problem(arterial(4, eight_phase=(2,), east_vph=1400, left_vph=left_vph), Tuning())
        prices_veh = [
            price_veh(problem, capacities_vps=lambda old, vph=vph: old | {(1, "EBT"): vph / 3600})
            for vph in (1900, 4000)
        ]
        return prices_veh[0] - prices_veh[1]

    assert cut_veh(200) > cut_veh(20) + 5


def test_a_large_gain_on_the_side_streets_asks_for_one_on_the_arterial():
    problem = file_problem(CORRIDOR, Tuning())

    def shared_veh(major, minor):
        return price_veh(problem, major_veh=lambda old: major * old, minor_veh=lambda old: minor * old)

    assert shared_veh(0.9, 0.88) == pytest.approx(shared_veh(0.8, 0.4))
    assert shared_veh(0.9, 0.4) > shared_veh(0.8, 0.4) + 1


def test_a_pattern_is_kept_further_from_the_limit_on_dilemma_zones_than_a_commanded_plan():
    pattern = file_problem(CORRIDOR, Tuning())
    signals = tuple(structs.replace(state, keeps_order=True) for state in pattern.signals)

    def near_veh(problem):
        near, far = (price_veh(problem, dilemmas_per_h=lambda old, by=by: by * old) for by in (0.9, 0.7))
        return near - far

    assert near_veh(structs.replace(pattern, signals=signals)) == pytest.approx(0) and near_veh(pattern) > 0.1


def test_time_that_nobody_needs_goes_to_the_coordinated_phases():
    corridor = arterial(1, eight_phase=(1,), east_vph=1300, left_vph=120)
    solution = optimize(structs.replace(file_problem(corridor, Tuning(major_weight=5)), fixed_cycle_s=100))
    splits_s = solution.timings[0].plan.splits_s
    assert splits_s[1] < splits_s[2] and splits_s[5] < splits_s[6]


def test_no_cycle_passes_the_longest_wait_unless_the_agencys_does():
    crowded = arterial(1, eight_phase=(1,), east_vph=1900, side_vph=700, side_recall="max")
    solution = optimize(file_problem(crowded, Tuning(min_cycle_s=140, max_cycle_s=255)))
    assert solution.timings[0].plan.cycle_s <= 150


def test_a_corridor_that_cannot_be_improved_keeps_its_plan_and_says_so():
    retiming = retime(CORRIDOR, Tuning(min_cycle_s=40))
    assert retiming.delay_after_s < retiming.delay_before_s and not retiming.note
    again = retime(retiming.corridor, Tuning())
    assert again.delay_after_s <= again.delay_before_s == pytest.approx(retiming.delay_after_s, rel=1e-3)
    lone = retime(retime(arterial(1), Tuning()).corridor, Tuning())
    assert lone.delay_after_s == lone.delay_before_s and "plan is kept" in lone.note


def test_a_signal_with_no_counts_keeps_its_plan_and_its_cycle():
    empty = arterial(4, eight_phase=(2,), spacing_m=450, east_vph=0, west_vph=0, side_vph=0, left_vph=0)
    corridor = with_signal(CORRIDOR, 4, approaches=empty.signal(4).approaches)
    retiming = retime(corridor, Tuning())
    assert retiming.corridor.signal(4) == corridor.signal(4)
    assert {signal.plan.cycle_s for signal in retiming.corridor.signals} == {100}
    assert "signal 4" in retiming.note
    assert retime(empty, Tuning()).corridor == empty


def test_signals_that_share_no_cycle_are_rated_as_the_agency_runs_them():
    def delays_s(corridor):
        return agency_rating(file_problem(corridor, Tuning())).delays_s

    lone = arterial(1, east_vph=500, west_vph=400, side_vph=300)
    phases = tuple(
        structs.replace(p, recall="min" if p.number == 2 else p.recall) for p in lone.signal(1).phases
    )
    assert (
        delays_s(with_signal(lone, 1, phases=phases, coordinated=False))[1, "NBT"]
        < 0.6 * delays_s(lone)[1, "NBT"]
    )
    plan = structs.replace(CORRIDOR.signal(4).plan, cycle_s=80, splits_s={2: 50, 4: 30})
    drifting = [delays_s(with_signal(CORRIDOR, 4, plan=structs.replace(plan, offset_s=s))) for s in (0, 40)]
    assert drifting[0] == pytest.approx(drifting[1])


def optimized(case, folder):
    street, new = folder / "street.toml", folder / "new.toml"
    imported = CliRunner().invoke(
        build_app(), ["import-utdf", str(CASES / case), "--signals", "1,2", "-o", str(street)]
    )
    assert imported.exit_code == 0
    return CliRunner().invoke(build_app(), ["optimize", str(street), "--json", "-o", str(new)]), new


def test_a_long_cycle_is_not_cut_to_a_worse_plan(tmp_path):
    done, new = optimized("long-cycle.csv", tmp_path)
    delays_s = json.loads(done.stdout)["model_delay_s"]
    assert delays_s["after"] <= delays_s["before"]
    problem = file_problem(load_corridor(new), Tuning())
    assert agency_rating(problem).delay_s(problem) == pytest.approx(delays_s["after"], abs=0.01)


def test_a_file_with_no_counts_is_refused(tmp_path):
    done, new = optimized("no-counts.csv", tmp_path)
    assert done.exit_code != 0 and "without counts" in str(done.exception) + done.output
    assert not new.exists()
