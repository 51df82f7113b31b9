"""A left turn that has neither an arrow nor a detector."""

import pytest
from msgspec import structs

from corridor.plan import phase_mask
from edge_agent.sensing.detectors import DetectorBank
from edge_agent.sensing.queue import GroupQueue
from tests.support.arterial import arterial

SIGNAL = arterial(1).signal(1)


@pytest.mark.parametrize(("opposing_vps", "low_veh", "high_veh"), [(0.1, 0.0, 0.05), (0.6, 0.9, 1.2)])
def test_its_queue_grows_through_a_green_in_which_a_platoon_opposes_it(opposing_vps, low_veh, high_veh):
    groups = {group.id: structs.replace(group, detectors=()) for _, group in SIGNAL.lane_groups()}
    left, through = (GroupQueue(groups[name], DetectorBank(()), 50) for name in ("EBL", "WBT"))
    left.rival, through.flow_per_s = through, opposing_vps
    for second in range(1, 61):
        through.step(second, phase_mask([2]), 0, opposing_vps, 0.0, False)
        left.step(second, phase_mask([2]), 0, 0.02, 0.0, False)
    assert low_veh <= left.queue_veh <= high_veh
