"""A short left arrow keeps the green that a busy cycle needs."""

import pytest
from msgspec import structs

from coordinator.optimizer.arrows import kept_splits_s
from coordinator.optimizer.retime import file_problem
from coordinator.optimizer.search import optimize
from coordinator.optimizer.tuning import Tuning
from corridor.capacity import START_LOSS_S
from tests.support.arterial import arterial


def problem(left_vph):
    return file_problem(arterial(3, eight_phase=(2,), east_vph=1100, left_vph=left_vph), Tuning())


def test_an_arrow_keeps_time_for_a_busy_cycle_but_no_more_than_the_agency_gave():
    busy_s = START_LOSS_S + (1 + 1.3) * 3600 / 1770  # 36 veh/h is one driver in a mean cycle.
    assert kept_splits_s(problem(36).signals[1]) == pytest.approx(dict.fromkeys((1, 3, 5, 7), busy_s + 5))
    assert kept_splits_s(problem(200).signals[1]) == dict.fromkeys((1, 3, 5, 7), 15)


def test_nothing_is_kept_where_the_edge_trims_greens():
    assert kept_splits_s(structs.replace(problem(36).signals[1], early_end=True)) == {}


def test_the_search_does_not_shave_such_an_arrow_for_the_arterial():
    splits_s = optimize(problem(60)).timings[1].plan.splits_s
    assert splits_s[2] > 40 and min(splits_s[number] for number in (1, 3, 5, 7)) == 14
