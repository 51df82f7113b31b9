import csv
import re
from itertools import pairwise

import pytest

from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import ControlStatus, FreeStatus, Transaction
from protocols.transport import RefusedError
from sim.wiring import Actuation
from tests.support.cabinet import EIGHT_PHASE, MIDNIGHT_S, Cabinet, with_phases
from tests.support.needs import shared_file

PRETIMED = with_phases(EIGHT_PHASE, recall="max")
OFFSET = (*ntcip.PATTERN_OFFSET_TIME, 1)


def cycles_s(cabinet):
    ends_s = [end_s for _, end_s in cabinet.spans(2)]
    return [later - earlier for earlier, later in pairwise(ends_s)]


def offset_s(cabinet):
    return round(cabinet.spans(2)[-1][0] - MIDNIGHT_S) % 100


def test_every_object_is_at_the_oid_in_the_reference_list():
    with shared_file("reference/ntcip-objects.csv").open() as file:
        listed = {row["name"].lower(): tuple(map(int, row["oid"].split("."))) for row in csv.DictReader(file)}
    ours = {
        re.sub("_", "", n).lower(): oid
        for n, oid in vars(ntcip).items()
        if isinstance(oid, tuple) and len(oid) > 10
    }
    assert len(ours) > 100
    assert {name for name, oid in ours.items() if listed.get(name) not in (oid, oid[:-1])} == {
        "maxtimebaseascactions",
        "econolitetimingplan",
        "phasemaximum3",
        "maxuserdefinedbackuptimecontent",
    }  # which the list leaves out


@pytest.mark.parametrize(
    ("transition", "shortens"), [("shortway", True), ("add-only", False), ("dwell", False)]
)
def test_a_new_offset_costs_a_transition(transition, shortens):
    cabinet = Cabinet(PRETIMED, transition=transition)
    cabinet.run(200)
    cabinet.write(OFFSET, 32)  # 20 s earlier
    cabinet.run(1200)
    assert offset_s(cabinet) == 32
    assert sum(cycle_s - 100 for cycle_s in cycles_s(cabinet)) == pytest.approx(
        -20 if shortens else 80, abs=0.5
    )
    assert not cabinet.monitor.violations


def test_with_some_vendors_an_edit_waits_for_a_new_pattern():
    cabinet = Cabinet(PRETIMED, takes_effect="new-pattern")
    cabinet.write(OFFSET, 32)
    cabinet.run(800)
    assert offset_s(cabinet) == 52


def test_it_counts_from_its_own_clock():
    cabinet = Cabinet(PRETIMED, clock_error_s=10, clock_drift_s_per_day=864)
    cabinet.run(1000)
    assert offset_s(cabinet) == pytest.approx(52 - 10 - 9, abs=1.5)


@pytest.mark.parametrize(
    ("oid", "value", "status"),
    [
        ((*ntcip.PATTERN_CYCLE_TIME, 1), 30, FreeStatus.BAD_CYCLE_TIME),
        ((*ntcip.SPLIT_TIME, 1, 4), 90, FreeStatus.SPLIT_OVERRUN),
        ((*ntcip.SPLIT_TIME, 1, 4), 3, FreeStatus.BAD_PLAN),
    ],
)
def test_a_bad_plan_makes_it_run_free(oid, value, status):
    cabinet = Cabinet()
    cabinet.write(oid, value)
    cabinet.run(120)
    assert (cabinet.read(ntcip.COORD_PATTERN_STATUS), cabinet.read(ntcip.LOCAL_FREE_STATUS)) == (254, status)


def test_the_backup_timer_ends_a_command():
    cabinet = Cabinet()
    cabinet.write(ntcip.SYSTEM_PATTERN_CONTROL, 254)
    cabinet.run(19)
    assert cabinet.read(ntcip.UNIT_CONTROL_STATUS) == ControlStatus.SYSTEM
    cabinet.run(3)
    assert (cabinet.read(ntcip.SYSTEM_PATTERN_CONTROL), cabinet.read(ntcip.UNIT_CONTROL_STATUS)) == (0, 4)


def test_a_required_transaction_stores_nothing_until_it_is_verified_and_closed():
    cabinet = Cabinet(transaction_required=True)
    with pytest.raises(RefusedError, match="genErr"):
        cabinet.write(OFFSET, 7)
    cabinet.write(ntcip.DB_CREATE_TRANSACTION, Transaction.OPEN)
    cabinet.write(OFFSET, 7)
    cabinet.write(ntcip.DB_CREATE_TRANSACTION, Transaction.VERIFY)
    cabinet.run(2)
    assert (cabinet.read(ntcip.DB_CREATE_TRANSACTION), cabinet.read(OFFSET)) == (Transaction.DONE, 52)
    cabinet.write(ntcip.DB_CREATE_TRANSACTION, Transaction.NORMAL)
    assert cabinet.read(OFFSET) == 7


def test_the_volume_table_counts_what_a_poll_would_miss():
    cabinet = Cabinet(volume_period_s=10, stuck_detectors=(2,), dead_detectors=(3,))
    pulses = [
        Actuation(MIDNIGHT_S + 1 + k + 0.5 * (not on), n, on)
        for k in range(4)
        for on in (True, False)
        for n in (1, 3)
    ]
    cabinet.run(10.5, pulses)
    assert [cabinet.read((*ntcip.DETECTOR_VOLUME, n)) for n in (1, 3)] == [4, 0]
    assert [cabinet.read((*ntcip.DETECTOR_OCCUPANCY, n)) for n in (1, 2)] == [40, 200]


def test_a_v02_controller_lacks_the_newer_objects():
    assert Cabinet().controller.has(ntcip.PREEMPT_STATUS)
    assert not Cabinet(v02_only=True).controller.has(ntcip.PREEMPT_STATUS)


def test_a_reboot_keeps_stored_objects_and_loses_commands():
    cabinet = Cabinet(reboot_every_s=30, backup_time_s=100)
    cabinet.write(OFFSET, 7)
    cabinet.write(ntcip.SYSTEM_PATTERN_CONTROL, 254)
    cabinet.run(31)
    assert not cabinet.controller.answering
    cabinet.run(15)
    assert (cabinet.read(OFFSET), cabinet.read(ntcip.SYSTEM_PATTERN_CONTROL)) == (7, 0)
