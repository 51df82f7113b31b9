import itertools

import pytest
from msgspec import structs

from coordinator.optimizer.tuning import Tuning
from coordinator.stages.decisions import OperatorOrders
from coordinator.stages.job import solve_stage
from protocols import messages
from protocols.messages import StageCall, TimedPlan
from protocols.transport import Publication
from tests.support.street import CORRIDOR, START_S, Street


def test_the_two_stages_alternate_twice_a_cycle():
    street = Street()
    for _ in range(16):
        street.stage()
    assert [call.stage for call in street.calls] == ["major", "minor"] * 8
    assert street.decisions[0].delay_after_s < street.decisions[0].delay_before_s
    cycle_s = max(order.timing.plan.cycle_s for order in street.orders[-1].values())
    assert street.calls[-1].time_s - street.calls[-3].time_s == pytest.approx(cycle_s, abs=2)
    for earlier, later in itertools.pairwise(street.orders):
        assert earlier[1].serial < later[1].serial
        life_s = 1.5 * max(order.timing.plan.cycle_s for order in earlier.values())
        assert later[1].time_s < earlier[1].expires_s <= earlier[1].time_s + life_s


def test_the_centralized_variant_solves_everything_with_no_limit():
    street = Street(variant="centralized")
    street.stage(), street.stage()
    assert [(job.problems[0].stage, job.time_limit_s) for job in street.jobs] == [("joint", None)] * 2


def test_a_late_or_failed_solve_sends_nothing():
    street = Street()
    job = street.next_job()
    assert street.control.finish(job, solve_stage(job), job.deadline_s + 0.1) == ([], None)
    assert street.control.finish(street.next_job(), None, street.now_s) == ([], None)
    abandoned = street.next_job()
    street.next_job()
    assert street.control.finish(abandoned, solve_stage(abandoned), street.now_s) == ([], None)
    assert street.control.counters == {"deadlines_missed": 3}


@pytest.mark.parametrize("how", ["silent", "preempted", "rival"])
def test_the_others_do_not_coordinate_with_a_signal_that_dropped_out(how):
    street = Street()
    street.stage()
    before = street.statuses[2]
    if how == "silent":
        street.silent = {2}
    else:
        street.change(
            2, **({"available": False, "mode": "preempted"} if how == "preempted" else {"following": "x"})
        )
    assert set(street.stage()) == {1, 3}
    assert [state.signal.id for state in street.jobs[-1].problems[0].signals] == [1, 3]
    street.silent, street.statuses[2] = set(), structs.replace(before, running=None)
    cycles_s = {order.timing.plan.cycle_s for order in street.stage().values()}
    assert len(street.orders[-1]) == 3
    assert cycles_s <= {max(cycles_s), max(cycles_s) / 2}


@pytest.mark.parametrize(("unheard_s", "waited_s"), [(0, 2), (15, 1)])
def test_an_edge_that_has_missed_a_status_is_not_waited_for(unheard_s, waited_s):
    street = Street()
    street.stage()
    send = street.send
    street.send = lambda message: message.signal == 2 or send(message)
    control, tick = street.control, street.control.tick

    def tick_after_status(now_s):
        control.on_message(messages.encode(street.statuses[2]), now_s - unheard_s)
        return tick(now_s)

    control.tick = tick_after_status
    street.next_job()
    assert street.now_s - street.calls[-1].time_s == waited_s


def test_a_shadow_signal_gets_advice_that_the_others_do_not_rely_on():
    street = Street()
    street.control.orders = OperatorOrders(directives={1: "shadow", 3: "agency"})
    orders = street.stage()
    assert [orders[i].directive for i in (1, 2, 3)] == ["shadow", "adaptive", "agency"]
    assert [[state.signal.id for state in p.signals] for p in street.jobs[0].problems] == [[2], [1, 2]]


def test_a_fixed_cycle_is_reached_in_steps_and_kept():
    street = Street(max_cycle_step_s=20)
    street.control.orders = OperatorOrders(fixed_cycle_s=134)
    assert [street.stage()[2].timing.plan.cycle_s for _ in range(5)] == [120, 120, 134, 134, 134]
    assert "fixed cycle" in street.decisions[0].reason


def test_a_signal_on_the_agency_plan_at_the_fixed_cycle_is_coordinated_with():
    street = Street()
    street.control.orders = OperatorOrders(directives={2: "agency"}, fixed_cycle_s=100)
    assert street.stage()[2].timing.plan == CORRIDOR.signal(2).plan
    assert [state.pinned for state in street.jobs[0].problems[0].signals] == [False, True, False]


def test_patterns_keep_cycle_and_offsets_during_a_transition():
    street = Street("pattern")
    street.change(1, in_transition=True)
    assert {order.timing.plan.cycle_s for order in street.stage().values()} == {100}
    street.change(1, in_transition=False)
    street.stage()
    assert street.stage()[2].timing.plan.cycle_s != 100


def test_downloads_are_paced_and_stop_with_the_budget():
    street = Street("pattern")
    changed_s = []
    for turn in range(24):
        street.level = (0.4, 1.6)[turn // 2 % 2]
        street.stage()
        decision = street.decisions[-1]
        if decision.stage == "major" and any(signal.before != signal.after for signal in decision.signals):
            changed_s.append(decision.time_s)
    assert len(changed_s) >= 2
    assert min(later - earlier for earlier, later in itertools.pairwise(changed_s)) >= 300
    street.change(2, writes_left=0)
    kept = street.statuses[2].running
    street.now_s += 10
    orders = [street.stage()[2] for _ in range(12)]  # Going back to the agency's pattern needs no download.
    assert orders[0].timing == kept and all(
        each.timing == kept or each.directive == "agency" for each in orders
    )


def test_bad_messages_are_counted_and_rivals_noticed():
    street = Street()
    stranger = structs.replace(street.statuses[1], signal=77)
    for publication in (
        Publication("tscs/v1/test/1/status", b"{"),
        Publication("x", b""),
        messages.encode(stranger),
    ):
        street.control.on_message(publication, START_S)
    rival = StageCall(corridor="test", coordinator="other", serial=1, time_s=START_S, stage="major")
    street.control.on_message(messages.encode(rival), START_S)
    assert street.control.counters == {"bad_messages": 3}
    assert street.control.rivals == {"other": START_S}
    assert len(street.stage()) == 3


def test_a_wild_forecast_still_gives_a_valid_plan():
    street = Street()
    street.level = 100.0
    assert all(40 <= order.timing.plan.cycle_s <= 130 for order in street.stage().values())


@pytest.mark.parametrize("directive", ["agency", "shadow"])
def test_an_order_to_let_go_waits_for_no_solve(directive):
    street = Street()
    sent = street.stage()
    abandoned = street.next_job()
    street.control.obey(OperatorOrders(directives={2: directive}), street.now_s)
    order, call = map(messages.decode, street.control.tick(street.now_s)[0])
    assert (order.signal, order.directive) == (2, directive)
    assert sent[2].serial < order.serial < call.serial
    assert street.control.finish(abandoned, solve_stage(abandoned), street.now_s) == ([], None)


@pytest.mark.parametrize(
    ("cap", "tuned", "ordered", "scheme"),
    [
        ("phase-control", "plan", None, "plan"),
        ("phase-control", "plan", "in-step", "in-step"),
        ("phase-control", "pattern", None, "pattern"),
        ("pattern", "cycle-free", None, "pattern"),
        ("shadow", "in-step", None, "in-step"),
    ],
)
def test_the_model_is_of_the_scheme_that_will_run(cap, tuned, ordered, scheme):
    street = Street(cap, scheme=tuned)
    street.control.orders = OperatorOrders(scheme=ordered)
    assert street.stage()[1].scheme == (ordered or tuned)
    state = street.jobs[0].problems[0].signals[0]
    assert street.control.scheme_of(1) == scheme
    assert (state.early_end, state.keeps_order) == (scheme == "in-step", scheme != "pattern")


@pytest.mark.parametrize(
    "keys", [{"scheme": "in-step", "early_end": False}, {"scheme": "cycle-free", "drop_coordination": False}]
)
def test_keys_that_contradict_the_scheme_are_refused(keys):
    with pytest.raises(ValueError, match=f"remove {list(keys)[1]}"):
        Tuning(**keys)


def test_orders_carry_the_agencys_delays_and_the_price_of_the_offset():
    orders = Street(scheme="in-step").stage()
    for signal in CORRIDOR.signals:
        assert set(orders[signal.id].agency_delays_s) == {group.id for _, group in signal.lane_groups()}
    # Webster's uniform delay for 25 s of green in 100 s is 31 s, and an actuated green is shorter.
    assert 31 < orders[2].agency_delays_s["NBT"] < 45
    assert max(order.offset_price for order in orders.values()) > 0


def test_no_green_passes_the_controllers_maximum():
    free, bound = Street("pattern"), Street("pattern")
    bound.change(1, max_greens_s={4: 12.0})
    for street in (free, bound):
        street.report = lambda signal, group, _: (
            {"flow_vph": 330} if (signal.id, group.id) == (1, "NBT") else {}
        )
        street.control.orders = OperatorOrders(fixed_cycle_s=90)
    assert bound.run(600)[1].timing.plan.splits_s[4] <= 12 + 5 < free.run(600)[1].timing.plan.splits_s[4]


@pytest.mark.parametrize(
    ("scheme", "directive"), [("pattern", "agency"), ("plan", "agency"), ("in-step", "adaptive")]
)
def test_a_corridor_that_cannot_be_improved_keeps_the_agencys_plan(scheme, directive):
    street = Street(scheme=scheme, min_cycle_s=148, max_cycle_step_s=60)
    orders = street.run(200)
    assert [(o.directive, o.timing.plan) for o in orders.values()] == [
        (directive, s.plan) for s in CORRIDOR.signals
    ]
    assert all(decision.reason.startswith("kept the agency's plan") for decision in street.decisions)


@pytest.mark.parametrize(
    ("scheme", "arterial", "directive"),
    [("in-step", {}, "agency"), ("in-step", {"flow_vph": 10}, "adaptive"), ("cycle-free", {}, "adaptive")],
)
def test_an_agencys_plan_that_the_maximum_greens_would_spoil_is_left_to_the_controller(
    scheme, arterial, directive
):
    street = Street(scheme=scheme, max_cycle_step_s=0, max_offset_step_s=0, max_split_step_s=0)
    street.report = lambda _, group, __: {"flow_vph": 40} if group.id in ("NBT", "SBT") else arterial
    for signal in CORRIDOR.signals:
        street.change(signal.id, max_greens_s=dict.fromkeys((2, 6), signal.plan.splits_s[2] - 5.0))
    assert {order.directive for order in street.run(3600).values()} == {directive}


def test_the_plan_that_the_controller_runs_by_itself_is_the_measure_of_harm():
    street = Street(scheme="plan")
    evening = TimedPlan(
        plan=structs.replace(CORRIDOR.signal(1).plan, splits_s={2: 70, 4: 30}), zero_s=START_S
    )
    street.change(1, mode="fallback", running=evening)
    assert street.stage()[1].directive == "adaptive"
    street.stage()  # The status still says fallback, while the controller runs a plan of ours.
    assert [job.problems[0].signals[0].agency for job in street.jobs] == [evening, evening]
