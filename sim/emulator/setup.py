"""The stored objects, in the form in which the rings and the detector rack use them."""

from typing import NamedTuple

from msgspec import structs

from corridor.model import Signal
from corridor.plan import Phase, phase_mask
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import DetectorOption, PhaseOption
from sim.emulator.database import Database
from sim.emulator.detectors import TICKS_PER_MINUTE, TICKS_PER_S, DetectorSetup
from sim.emulator.rings import Timing

OTHER_TIMING_PLAN_S = 4  # what a vendor's timing plans after the first add to each minimum green


class PhaseSetup(NamedTuple):
    phases: dict[int, Phase]
    options: dict[PhaseOption, int]  # the mask of phases that have each


def read_phases(database: Database, signal: Signal) -> PhaseSetup:
    numbers, read = signal.phase_table(), database.number
    options = {
        option: phase_mask(number for number in numbers if read(ntcip.PHASE_OPTIONS, number) & option)
        for option in PhaseOption
    }
    force_off = {2: "floating", 3: "fixed"}.get(read(ntcip.COORD_FORCE_MODE))
    longer_s = OTHER_TIMING_PLAN_S * (read(ntcip.ECONOLITE_TIMING_PLAN) > 1)
    phases = {
        number: structs.replace(
            phase,
            min_green_s=read(ntcip.PHASE_MINIMUM_GREEN, number) + longer_s,
            max_green_s=read(ntcip.PHASE_MAXIMUM1, number),
            passage_s=read(ntcip.PHASE_PASSAGE, number) / 10,
            yellow_s=read(ntcip.PHASE_YELLOW_CHANGE, number) / 10,
            red_s=read(ntcip.PHASE_RED_CLEAR, number) / 10,
            walk_s=read(ntcip.PHASE_WALK, number),
            ped_clear_s=read(ntcip.PHASE_PEDESTRIAN_CLEAR, number),
            recall="ped" if options[PhaseOption.PED_RECALL] >> (number - 1) & 1 else "none",
            force_off=force_off or phase.force_off,
        )
        for number, phase in numbers.items()
    }
    return PhaseSetup(phases, options)


def timing_of(phase: Phase, max_green_s: float) -> Timing:
    times_s = (phase.min_green_s, max_green_s, phase.passage_s, phase.yellow_s, phase.red_s)
    return Timing(*(round(time_s * TICKS_PER_S) for time_s in (*times_s, phase.walk_s, phase.ped_clear_s)))


def read_detectors(database: Database, signal: Signal) -> dict[int, DetectorSetup]:
    """The standard gives a detector one phase. Any others are a vendor's setting, taken from the file."""
    setups, read = {}, database.number
    others = {
        each.channel: each.other_phases for _, group in signal.lane_groups() for each in group.detectors
    }
    for number in range(1, database.channels + 1):
        options, phase = (
            read(ntcip.VEHICLE_DETECTOR_OPTIONS, number),
            read(ntcip.VEHICLE_DETECTOR_CALL_PHASE, number),
        )
        locking_phase = not read(ntcip.PHASE_OPTIONS, phase) & PhaseOption.NON_LOCKING
        setups[number] = DetectorSetup(
            phases=tuple(dict.fromkeys((phase, *others.get(number, ())))) if phase else (),
            calls=bool(options & DetectorOption.CALL),
            extends=bool(options & DetectorOption.PASSAGE),
            locks=locking_phase or bool(options & (DetectorOption.YELLOW_LOCK | DetectorOption.RED_LOCK)),
            counts=bool(options & (DetectorOption.VOLUME | DetectorOption.OCCUPANCY)),
            delay=read(ntcip.VEHICLE_DETECTOR_DELAY, number),
            extend=read(ntcip.VEHICLE_DETECTOR_EXTEND, number),
            no_activity=read(ntcip.VEHICLE_DETECTOR_NO_ACTIVITY, number) * TICKS_PER_MINUTE,
            max_presence=read(ntcip.VEHICLE_DETECTOR_MAX_PRESENCE, number) * TICKS_PER_MINUTE,
            erratic_per_minute=read(ntcip.VEHICLE_DETECTOR_ERRATIC_COUNTS, number),
        )
    return setups
