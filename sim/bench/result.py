"""What one run gives back."""

from msgspec import Struct

from protocols.messages import TimedPlan
from sim.spat_check import SpatResult
from sim.traffic.measures import TrafficResult


class PlanChange(Struct, frozen=True):
    """A plan that a controller was seen to run."""

    time_s: float
    signal: int
    timing: TimedPlan


class QueueReading(Struct, frozen=True, array_like=True):
    """One lane group at the end of a red, in vehicles per lane."""

    time_s: float
    signal: int
    group: str
    true_veh: float
    estimated_veh: float


class Recovery(Struct, kw_only=True):
    """How the system met a fault. A time is None if that never happened."""

    fault: str
    signal: int
    began_s: int
    repaired_s: int
    cycle_s: int = 0  # the longer of the agency's cycle and ours when the fault began
    agency_after_s: int | None = None  # from the fault until no command of ours stood in the controller
    adaptive_after_s: int | None = None  # from the repair until every signal ran a confirmed plan


class Trace(Struct, kw_only=True):
    """A few minutes of the arterial, for a time-space diagram. Times count from `start_s`."""

    start_s: int
    length_s: int
    colours: dict[int, tuple[str, str]] = {}  # by signal: G, y or r each second, forward and backward
    trajectories: list[tuple[int, list[tuple[int, float]]]] = []  # direction, then time and station


class ControlResult(Struct, frozen=True, kw_only=True):
    plans: list[PlanChange]
    queue_mae_veh: float
    queues: list[QueueReading]  # only if the run was recorded
    uplink_bytes_per_s: float  # the mean of the signals
    solves_s: list[float]
    timed_out: int  # stages that met the time limit
    counters: dict[str, int]
    recovery: Recovery | None
    spat: SpatResult | None = None


class RunResult(Struct, frozen=True, kw_only=True):
    traffic: TrafficResult
    violations: list[str]
    mean_greens_s: dict[
        int, dict[int, float]
    ]  # by signal and phase: green in the measured time, per cycle of the file's
    cpu_s: float
    file_traps: list[str] = []  # yellow traps of the file's own plan, each once
    # By signal, if the run was recorded: the phase, start and end of each green that it showed.
    greens: dict[int, list[tuple[int, float, float]]] = {}
    control: ControlResult | None = None
    traces: list[Trace] = []  # if the run was recorded, one for each arterial
