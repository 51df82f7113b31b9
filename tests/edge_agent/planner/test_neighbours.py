"""A neighbour's plan, from its message to the forecast and the greens."""

import itertools

import pytest

from edge_agent.observations import ControllerSample
from edge_agent.sensing import TrafficEstimator
from protocols import messages
from protocols.messages import MAX_PRICE_S, MAX_STEPS, Discharge, Intent, LinkPrices
from sim.wiring import Actuation
from tests.support.arterial import arterial
from tests.support.cabinet import CORRIDOR, EIGHT_PHASE, MIDNIGHT_S, Roadside


def discharge(corridor, source, node, now_s, planned=None, prices_s=()):
    prices = (LinkPrices(from_node=node, to_node=source, prices_s=prices_s),)
    intent = planned and Intent(start_s=now_s, hundredths_veh={node: planned}, prices=prices)
    return Discharge(
        corridor=corridor.id,
        signal=source,
        time_s=now_s,
        start_s=now_s - 4,
        hundredths_veh={node: (0, 0, 0, 0)},
        intent=intent,
    )


def test_a_platoon_is_foreseen_before_it_leaves_and_forgotten_when_plans_stop():
    street = arterial(2, left_vph=0)  # 20 s apart
    estimator = TrafficEstimator(street, 2)

    def arrivals_veh(now_s, planned):
        estimator.on_sample(ControllerSample(now_s, 2, 0))
        estimator.advance(now_s)
        estimator.on_discharge(discharge(street, 1, 2, now_s, planned), now_s)
        return estimator.outlook(now_s, 100)["EBT"].arrivals_veh

    foreseen = arrivals_veh(MIDNIGHT_S, (0,) * 15 + (200,) * 5 + (0,) * 30)
    assert max(range(100), key=foreseen.__getitem__) == pytest.approx(35 + 23, abs=2)
    assert sum(foreseen[50:66]) > 4 * sum(foreseen[30:46])
    later = [arrivals_veh(MIDNIGHT_S + second, None) for second in range(2, 34, 2)]
    assert max(later[0]) > 0.6 and max(later[-1]) < 0.3


@pytest.mark.parametrize("price_s", [-MAX_PRICE_S, MAX_PRICE_S])
async def test_a_neighbour_that_talks_nonsense_cannot_keep_a_call_waiting(price_s):
    site = Roadside("phase-control")
    channel = next(d.channel for _, g in EIGHT_PHASE.lane_groups() for d in g.detectors if d.phase == 4)
    site.run(0, [Actuation(site.now_s, channel, True)])
    for second in range(400):
        if second % 50 == 2:
            site.order(EIGHT_PHASE.plan, coordinated=False, early_end=True)
        for source in (2, 4):
            nonsense = discharge(
                CORRIDOR, source, 3, site.now_s, (100_000,) * MAX_STEPS, (price_s,) * MAX_STEPS
            )
            site.agent.on_message(messages.encode(nonsense))
        await site.live(1)
    spans = site.spans(4)
    assert len(spans) >= 2 and all(
        later[0] - earlier[1] < 180 for earlier, later in itertools.pairwise(spans)
    )
    assert (site.agent.mode, site.agent.counters["trips"], site.monitor.violations) == ("adaptive", 0, [])
    assert any(isinstance(each, Discharge) and each.intent for each in site.sent)
