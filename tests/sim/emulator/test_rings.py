import functools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import structs

from benchmarks.corridors import NAMES, load_benchmark
from corridor.plan import phase_mask
from protocols.ntcip import objects as ntcip
from sim.emulator.database import PHASE_CONTROLS, SetError
from sim.traffic.heads import link_states
from sim.wiring import Actuation, Indications
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, MIDNIGHT_S, Cabinet, with_phases
from tests.support.needs import shared_file

FREE = structs.replace(EIGHT_PHASE, coordinated=False)
CHANNEL = {d.phase: d.channel for _, group in EIGHT_PHASE.lane_groups() for d in group.detectors}


def occupy(cabinet, phase, on=True):
    cabinet.run(0, [Actuation(cabinet.now_s, CHANNEL[phase], on)])


def test_with_no_call_it_rests_on_the_arterial():
    cabinet = Cabinet()
    cabinet.run(400)
    assert (cabinet.greens, cabinet.controller.indications.green) == ([], phase_mask([2, 6]))


def test_a_phase_gaps_out_after_its_passage_time_and_dual_entry_joins_it():
    cabinet = Cabinet(FREE)
    cabinet.run(20)
    occupy(cabinet, 4)
    cabinet.run(15.5)  # 5.5 s of clearance, then 10 s of green
    occupy(cabinet, 4, on=False)
    cabinet.run(30)
    assert cabinet.last_green_s(4) == pytest.approx(12, abs=0.15)
    assert cabinet.spans(8) == cabinet.spans(4)


def test_a_standing_call_maxes_out():
    cabinet = Cabinet(FREE)
    occupy(cabinet, 3)
    cabinet.run(200)
    assert cabinet.last_green_s(3) == 11


def test_a_push_button_gets_walk_and_clearance():
    cabinet = Cabinet(FREE)
    cabinet.run(1, ped_calls=[4])
    cabinet.run(90)
    assert cabinet.last_green_s(4) == 24


def test_a_call_that_cannot_be_served_yet_does_not_cost_a_pedestrian_a_second_cycle():
    """NEMA TS 2 lets only a serviceable call stop a new walk. Phase 2's split is from second 52 to 91."""
    cabinet = Cabinet(with_phases(EIGHT_PHASE, [2], walk_s=7, ped_clear_s=18))
    cabinet.run(280)
    cabinet.run(65, ped_calls=[2])  # too late to cross before the force-off
    occupy(cabinet, 4)  # too late for this cycle
    cabinet.run(5)
    assert (cabinet.greens, cabinet.controller.indications.walk) == ([], 0)
    cabinet.run(5)
    assert cabinet.controller.indications.walk == phase_mask([2])
    cabinet.run(40)
    assert (cabinet.spans(2)[-1][1] - MIDNIGHT_S) % 100 == pytest.approx(52 + 39 - 5.5, abs=0.15)


@pytest.mark.parametrize(("force_off", "green_s"), [("fixed", 40.5), ("floating", 25.5)])
def test_only_a_fixed_force_off_hands_on_unused_time(force_off, green_s):
    cabinet = Cabinet(with_phases(EIGHT_PHASE, force_off=force_off))
    occupy(cabinet, 4)
    cabinet.run(400)
    assert cabinet.last_green_s(4) == pytest.approx(green_s, abs=0.15)


def test_unused_time_returns_to_the_arterial_which_still_yields_on_schedule():
    cabinet = Cabinet(with_phases(EIGHT_PHASE, [4], recall="min"))
    cabinet.run(500)
    assert cabinet.last_green_s(2) == pytest.approx(100 - 7 - 11, abs=0.15)
    assert (cabinet.spans(2)[-1][1] - MIDNIGHT_S) % 100 == pytest.approx(52 + 39 - 5.5, abs=0.15)


def test_rings_with_unequal_clearances_cross_the_barrier_together():
    cabinet = Cabinet(with_phases(with_phases(FREE, [4, 8], recall="min"), [6], yellow_s=5.5))
    cabinet.run(200)
    assert cabinet.spans(4) == cabinet.spans(8) != []
    assert not cabinet.monitor.violations


def test_an_overlap_stays_green_between_its_phases():
    overlap = structs.replace(EIGHT_PHASE.approaches[0].lane_groups[0].movements[0], phases=(1, 2))
    assert link_states([overlap], Indications(yellow=0b1, next_phases=0b10)) == "G"
    assert link_states([overlap], Indications(yellow=0b1, next_phases=0b100)) == "y"


def test_a_preempt_dwells_and_flash_shows_no_green_and_both_give_way_to_the_plan():
    cabinet = Cabinet()
    cabinet.controller.set_preempt(2)
    cabinet.run(100)
    assert cabinet.controller.indications.green & phase_mask([8]) and cabinet.read(ntcip.PREEMPT_STATUS) == 2
    cabinet.controller.set_flash(True)
    cabinet.run(40)
    assert (cabinet.controller.indications.green, cabinet.read(ntcip.COORD_PATTERN_STATUS)) == (0, 255)
    cabinet.controller.set_flash(False)
    cabinet.controller.set_preempt(0)
    cabinet.run(200)
    assert (cabinet.read(ntcip.COORD_PATTERN_STATUS), cabinet.monitor.violations) == (1, [])


_STEPS = st.lists(
    st.tuples(
        st.sampled_from(
            ["detector"] * 3 + ["button", "mask", "mask", "pattern", "offset", "split", "preempt", "flash"]
        ),
        st.integers(0, 255),
        st.integers(0, 255),
        st.integers(1, 200),
    ),
    min_size=15,
    max_size=50,
)


def _abuse(signal, steps, **options):
    cabinet, numbers = Cabinet(signal, **options), list(signal.phase_table())
    controller, channels = (
        cabinet.controller,
        [d.channel for _, g in signal.lane_groups() for d in g.detectors],
    )
    for kind, a, b, tenths in steps:
        phase = numbers[a % len(numbers)]
        writes = {
            "mask": ((*PHASE_CONTROLS[a % 6], (phase + 7) // 8), b),
            "pattern": (ntcip.SYSTEM_PATTERN_CONTROL, (0, 1, 2, 254, 255)[a % 5]),
            "offset": ((*ntcip.PATTERN_OFFSET_TIME, 1), b),
            "split": ((*ntcip.SPLIT_TIME, 1, phase), max(signal.plan.splits_s[phase] - b % 4, 0)),
        }
        if kind in writes:
            cabinet.write(*writes[kind])
        elif kind == "preempt":
            controller.set_preempt(a % 3)
        elif kind == "flash":
            controller.set_flash(a % 4 == 0)
        touched = [Actuation(cabinet.now_s, channels[a % len(channels)], b % 2)] if channels else []
        cabinet.run(tenths / 10, touched * (kind == "detector"), [phase] * (kind == "button"))
    controller.set_preempt(0)
    controller.set_flash(False)
    cabinet.run(30)  # The backup timer ends every command.
    cabinet.greens.clear()
    for _ in range(120):
        cabinet.write((*ntcip.PHASE_CONTROL_GROUP_VEH_CALL, 1), 255)
        cabinet.write((*ntcip.PHASE_CONTROL_GROUP_VEH_CALL, 2), 255)
        cabinet.run(10)
    assert cabinet.monitor.violations == []
    assert {number for number, _, _ in cabinet.greens} == set(numbers)


_VENDORS = {
    "takes_effect": st.sampled_from(["local-zero", "at-once", "new-pattern"]),
    "transition": st.sampled_from(["shortway", "add-only", "dwell"]),
}


@settings(max_examples=150)
@given(st.sampled_from(CORRIDOR.signals), _STEPS, st.fixed_dictionaries(_VENDORS))
def test_no_calls_or_sets_make_it_unsafe_or_stuck(signal, steps, options):
    _abuse(signal, steps, **options)


@functools.cache
def _real_signals():
    return [signal for name in NAMES for signal in load_benchmark(name).signals]


@settings(max_examples=200)
@given(st.integers(0, 30), _STEPS, st.fixed_dictionaries(_VENDORS))
def test_nor_on_real_layouts(place, steps, options):
    shared_file("data/corridors")
    _abuse(_real_signals()[place], steps, **options)


def test_sixteen_phases_all_run():
    phases = tuple(
        structs.replace(p, number=p.number + 8 * k, recall="min") for k in (0, 1) for p in FREE.phases
    )
    sequence = tuple(
        ring + tuple(tuple(n + 8 for n in group) for group in ring) for ring in FREE.plan.sequence
    )
    splits_s = {n + 8 * k: split_s for k in (0, 1) for n, split_s in FREE.plan.splits_s.items()}
    plan = structs.replace(FREE.plan, cycle_s=200, sequence=sequence, splits_s=splits_s)
    cabinet = Cabinet(structs.replace(EIGHT_PHASE, phases=phases, plan=plan))
    cabinet.run(600)
    assert ({n for n, _, _ in cabinet.greens}, cabinet.monitor.violations) == (set(range(1, 17)), [])


def test_a_time_outside_its_range_is_refused():
    with pytest.raises(SetError, match="badValue"):
        Cabinet().write((*ntcip.PHASE_YELLOW_CHANGE, 2), 256)
