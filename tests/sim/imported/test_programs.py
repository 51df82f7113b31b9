"""SUMO's programs as rings and barriers, and back as lights."""

from itertools import pairwise, permutations
from xml.etree import ElementTree

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from corridor.rules import plan_faults
from corridor.sumo import SumoSignal
from sim.imported.lights import Lights
from sim.imported.nema import nema_timing
from sim.imported.programs import InexpressibleError, Program
from sim.imported.stages import Links, stage_timing
from sim.wiring import Indications

# Links: through, its left, the side street, and a crosswalk.
LINKS = Links(frozenset({0, 1, 2}), {0: 500.0}, frozenset(), people=False)
LAGGING = [("Ggrr", 30), ("ygrr", 3), ("rGrr", 6), ("ryrr", 3), ("rrrr", 2), ("rrGr", 20), ("rryr", 4)]


def program(steps, kind="static", offset_s=0.0, more=""):
    phases = "".join(f'<phase state="{s[0]}" duration="{s[1]}" {"".join(s[2:])}/>' for s in steps)
    return Program(ElementTree.fromstring(f'<tlLogic type="{kind}">{phases}{more}</tlLogic>'), offset_s)


def staged(steps, links=LINKS, **changes):
    warnings = []
    return stage_timing(program(steps, **changes), links, warnings.append), warnings


def test_stages_become_one_ring_with_their_own_clearances():
    timing, warnings = staged(LAGGING, offset_s=10)
    assert [(p.min_green_s, p.yellow_s, p.red_s) for p in timing.phases] == [(5, 3, 0), (5, 3, 2), (5, 4, 0)]
    assert (timing.plan.cycle_s, timing.plan.offset_s, timing.plan.splits_s) == (
        68,
        10,
        {1: 33, 2: 11, 3: 24},
    )
    assert timing.plan.sequence == (((1, 2), (3,)),)
    assert not warnings


def test_the_offset_follows_the_main_street_wherever_the_program_starts():
    plan = staged(LAGGING[3:] + LAGGING[:3], offset_s=10)[0].plan
    assert (plan.coordinated_phases, plan.offset_s) == ((2,), 10 + 3 + 2 + 20 + 4)


@pytest.mark.parametrize(("people", "yellow_s"), [(False, 3), (True, 8)])
def test_a_crosswalks_clearance_is_kept_where_somebody_walks(people, yellow_s):
    steps = [("GgrG", 25), ("Ggrr", 5), ("yyrr", 3), ("rrGr", 20), ("rryr", 3)]
    timing, _ = staged(steps, LINKS._replace(people=people))
    assert (timing.phases[0].yellow_s, timing.plan.splits_s) == (yellow_s, {1: 33, 2: 23})


def test_a_stage_that_only_grows_needs_no_yellow_on_the_street():
    timing, _ = staged([("Grrr", 10), ("Ggrr", 20), ("yyrr", 3), ("rrGr", 20), ("rryr", 3)])
    lights = Lights(SumoSignal(id="J", heads=timing.heads))
    assert timing.plan.splits_s[1] == 10
    assert lights.state(Indications(yellow=1, next_phases=2), 0) == "Grrr"


def test_rounding_is_told():
    _, warnings = staged([("Ggrr", 30.4), ("yyrr", 3), ("rrGr", 20), ("rryr", 3)])
    assert "its cycle of 56.4 s becomes 56 s" in warnings[-1]


@pytest.mark.parametrize(
    ("steps", "changes", "cause"),
    [
        ([("Ggrr", 30), ("rrGr", 20), ("rryr", 3)], {}, "link 0 goes from green to red with no yellow"),
        ([("Ggrr", 200), ("yyrr", 3), ("rrGr", 100), ("rryr", 3)], {}, "its cycle is 306 s"),
        ([("Ggrr", 30), ("yyrr", 3)], {}, "stages of steady green"),
        ([("Ggrr", 30), ("yyrr", 3), ("rrrr", 40), *LAGGING[-2:]], {}, "red clearance is 40 s"),
        ([("Ggrr", 30, 'next="1 5"'), *LAGGING[1:]], {}, "`next`"),
        ([("Ggrr", 30, 'earlyTarget="x"'), *LAGGING[1:]], {"kind": "actuated"}, "`earlyTarget`"),
        (LAGGING, {"kind": "actuated", "more": '<param key="coordinated" value="true"/>'}, "`coordinated`"),
    ],
)
def test_what_a_ring_cannot_run_is_refused(steps, changes, cause):
    with pytest.raises(InexpressibleError, match=cause):
        staged(steps, **changes)


def change(lights, phase, following):
    """Each second from a phase's green to that of the one that follows it."""
    bit, after = 1 << (phase.number - 1), 1 << (following - 1)
    shown = [Indications(bit)] + [Indications(yellow=bit, next_phases=after)] * int(phase.yellow_s)
    shown += [Indications(clearing=bit, next_phases=after)] * int(phase.red_s) + [Indications(after)]
    return [lights.state(each, second) for second, each in enumerate(shown)]


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    st.lists(st.text("Ggr", min_size=3, max_size=3), min_size=2, max_size=5, unique=True), st.integers(0, 2)
)
def test_any_program_is_shown_as_written_and_no_order_of_stages_loses_a_yellow(greens, red_s):
    steps = []
    for now, then in zip(greens, [*greens[1:], greens[0]], strict=True):
        yellow = "".join("y" if a != "r" and b == "r" else a for a, b in zip(now, then, strict=True))
        steps += [(now + "r", 10)] + [(yellow + "r", 3), (yellow.replace("y", "r") + "r", red_s)] * (
            "y" in yellow
        )
    steps = [each for each in steps if each[1]]
    try:
        timing, _ = staged(steps)
    except InexpressibleError:
        return
    plan, lights = timing.plan, Lights(SumoSignal(id="J", heads=timing.heads))
    assert not plan_faults(plan, {each.number: each for each in timing.phases}, plan)
    cycle = []
    for phase in timing.phases:
        first, *clearing, _ = change(lights, phase, phase.number % len(timing.phases) + 1)
        cycle += [first] * (plan.splits_s[phase.number] - len(clearing)) + clearing
    written = [state for state, seconds in steps for _ in range(seconds)]
    assert any(cycle == written[at:] + written[:at] for at in range(len(written)))
    for phase, following in permutations(timing.phases, 2):
        for before, after in pairwise(change(lights, phase, following.number)):
            assert not any(a in "Gg" and b == "r" for a, b in zip(before, after, strict=True))


def nema(maximums_s, offset_s=20, **parameters):
    given = {"ring1": "0,2,0,4", "ring2": "5,6,0,4", "barrierPhases": "4,4", "coordinatePhases": "2,6"}
    given |= {"coordinate-mode": "true", "total-cycle-length": 90, "minRecall": "2,6"} | parameters
    steps = [
        ("Grrr", 99, f'name="{n}" minDur="5" maxDur="{s}" yellow="3.5" red="1"')
        for n, s in maximums_s.items()
    ]
    more = "".join(f'<param key="{key}" value="{value}"/>' for key, value in given.items())
    return nema_timing(program(steps, "NEMA", offset_s, more), pytest.fail)


TEE = {2: 55.5, 4: 25.5, 5: 10.5, 6: 40.5}


def test_a_phase_in_both_rings_leaves_one_of_them_empty():
    timing = nema(TEE)
    assert timing.plan.sequence == (((2,), (4,)), ((5, 6), ()))
    assert (timing.plan.splits_s, timing.plan.offset_s) == ({2: 60, 4: 30, 5: 15, 6: 45}, 20)
    assert [each.recall for each in timing.phases] == ["min", "none", "none", "min"]


@pytest.mark.parametrize(
    ("maximums_s", "parameters", "cause"),
    [
        (TEE | {5: 12.5}, {}, "reach a barrier after 60 s and 62 s"),
        (TEE, {"total-cycle-length": 100}, "add up to 90 s"),
        (TEE, {"ring1": "1,2,0,4"}, "phase 1, which it does not define"),
        (TEE, {"ring1": "0,two"}, "ring1 is not a list"),
        (TEE, {"latchingDetectors": "4"}, "latchingDetectors"),
    ],
)
def test_a_nema_program_that_does_not_add_up_is_refused(maximums_s, parameters, cause):
    with pytest.raises(InexpressibleError, match=cause):
        nema(maximums_s, **parameters)
