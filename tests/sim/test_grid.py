"""A network on the bench."""

import pytest

from edge_agent.planner.neighbours import Neighbours
from protocols.messages import Discharge, Intent, LinkPrices
from sim.bench.pool import run_apart
from sim.bench.spec import RunSpec
from sim.bench.summary import measures, summarize
from sim.report.run import run_report
from sim.scenario import Scenario
from tests.support.grid import changed, grid, on_cycle


def test_a_block_with_a_pinned_signal_and_one_of_the_agencys():
    corridor = changed(grid(vph=300, plan=on_cycle(60)), (22,), control="agency", name="<b>")
    corridor = changed(corridor, (21,), control="pinned")
    spec = RunSpec(scenario=Scenario(corridor=corridor, minutes=4, warmup_minutes=1), record=True)
    before, after = run_apart(spec.baseline()), run_apart(spec)
    for signal_id in (11, 12, 21, 22):
        assert (before.greens[signal_id] == after.greens[signal_id]) == (signal_id > 20)
    summary = summarize([spec], [before], [after])
    assert summary["safety_violations"] == 0
    assert all(
        each["delay_s"] for each in summary["adaptive"]["movements"] if each["movement"] == "EB through"
    )
    for arterial in before.traffic.arterials:
        # From the edge of the network to 90 m past the second junction is 700 m, at 15 m/s and up to 12% more.
        for times_s in (arterial.forward_s, arterial.backward_s):
            assert len(times_s) > 3 and 40 <= min(times_s) < max(times_s) < 47 + 2 * 45
    assert measures(summary["baseline"])["4. Column 2, backward, s"](summary["adaptive"]) > 40
    page = run_report(spec, [before], [after], summary)
    assert page.count('aria-label="Time-space diagram"') == 8 and "Map of the network" in page
    assert "21 (pinned)" in page and "22 &lt;b&gt;" in page


@pytest.mark.parametrize(("other", "group"), [(32, 0), (23, 1), (12, 2), (21, 3)])
def test_an_edge_in_a_grid_takes_prices_from_each_of_its_four_neighbours(other, group):
    neighbours = Neighbours(grid(3, 3), 22)
    assert neighbours.downstream_signals == {12, 21, 23, 32}
    intent = Intent(
        start_s=0, hundredths_veh={}, prices=(LinkPrices(from_node=22, to_node=other, prices_s=(10,) * 9),)
    )
    neighbours.on_discharge(
        Discharge(corridor="test", signal=other, time_s=0, start_s=0, hundredths_veh={}, intent=intent)
    )
    prices_s = neighbours.prices_s(0)[:, 0]
    assert prices_s[group] == pytest.approx(9) and prices_s.sum() == pytest.approx(10)
