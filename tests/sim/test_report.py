from corridor.plan import phase_windows
from protocols.messages import TimedPlan
from sim.bench.result import PlanChange, Trace
from sim.report.diagrams import planned_bars
from tests.support.arterial import arterial


def test_each_plan_is_drawn_for_the_time_in_which_it_held():
    corridor = arterial(2)
    signal = corridor.signals[1]
    window = phase_windows(signal.plan, signal.phase_table())[2]
    plans = [
        PlanChange(time_s, signal.id, TimedPlan(plan=signal.plan, zero_s=green_s - window.green_s))
        for time_s, green_s in ((900, 980), (1100, 1120))
    ]
    bars = planned_bars(corridor, Trace(start_s=1000, length_s=200), plans, 10)
    spans_s = [(0, 35), (80, 100), (120, 175)]  # Greens of 55 s; the second is cut by the new plan.
    assert bars == [[(start_s, at_m), (end_s, at_m)] for at_m in (290, 310) for start_s, end_s in spans_s]
