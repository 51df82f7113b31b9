import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec import structs

from corridor.plan import phase_windows, with_reference
from corridor.rules import common_cycle_faults, minimum_splits_s, plan_faults, yellow_traps
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE

PLAN, PHASES = EIGHT_PHASE.plan, EIGHT_PHASE.phase_table()


def test_minimum_splits_cover_minimum_green_and_pedestrians():
    assert minimum_splits_s(PHASES) == {1: 10, 2: 24, 3: 10, 4: 30, 5: 10, 6: 24, 7: 10, 8: 30}
    short = structs.replace(PLAN, splits_s=PLAN.splits_s | {4: 20, 8: 3})
    assert [minimum_splits_s(PHASES, short)[number] for number in (4, 8)] == [20, 13]


@given(
    st.lists(st.integers(-2, 3), min_size=6, max_size=6), st.lists(st.integers(-1, 1), min_size=3, max_size=3)
)
def test_a_plan_is_valid_exactly_when_the_papers_equations_hold(extras, errors):
    s = {
        n: low + extra
        for n, low, extra in zip((1, 2, 3, 4, 5, 7), (10, 24, 10, 30, 10, 10), extras, strict=True)
    }
    s[6], s[8] = s[1] + s[2] - s[5] + errors[0], s[3] + s[4] - s[7] + errors[1]
    plan = structs.replace(PLAN, cycle_s=s[1] + s[2] + s[3] + s[4] + errors[2], offset_s=0, splits_s=s)
    valid = not any(errors) and min(extras) >= 0 and s[6] >= 24 and s[8] >= 30
    assert (not plan_faults(plan, PHASES)) == valid


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"offset_s": 100}, "offset of 100 s"),
        ({"coordinated_phases": (2, 4)}, "must share a barrier group"),
        ({"sequence": (((1, 2), (3, 4)), ((5, 6), (7,)))}, "phase 8 is missing"),
        ({"sequence": (((1, 2), (3, 4)), ((5, 6), (7, 8, 8)))}, "twice"),
    ],
)
def test_a_broken_plan_is_named(changes, cause):
    assert cause in " ".join(plan_faults(structs.replace(PLAN, **changes), PHASES))


def test_a_half_cycle_is_common_and_another_is_not():
    plans = {1: PLAN, 2: structs.replace(PLAN, cycle_s=50), 3: structs.replace(PLAN, cycle_s=60)}
    assert [fault[:8] for fault in common_cycle_faults(plans)] == ["signal 3"]


@given(
    st.sampled_from(["last-green", "first-yellow", "last-yellow", "first-red", "last-red"]),
    st.integers(0, 99),
)
def test_another_reference_keeps_the_phase_times(reference, offset_s):
    plan = structs.replace(PLAN, offset_s=offset_s)
    before, after = (phase_windows(each, PHASES) for each in (plan, with_reference(plan, PHASES, reference)))
    assert all(abs((after[n].green_s - before[n].green_s + 50) % 100 - 50) <= 0.5 for n in PHASES)


def test_lagging_one_permitted_left_traps_the_other():
    signal = CORRIDOR.signal(1)
    assert yellow_traps(signal, signal.plan.sequence) == set()
    assert yellow_traps(signal, (((2, 1), (4,)), ((5, 6), (8,)))) == {"EBL"}
