"""The commissioning check of a controller. It only reads."""

import contextlib
import math
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from msgspec import structs

from corridor.model import Signal
from corridor.plan import mask_members
from edge_agent.commissioning.finding import Finding
from edge_agent.commissioning.timing import check_free_running, check_schedule, check_timing
from edge_agent.controller.commands import Commands
from edge_agent.controller.fitness import unfitness
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import channels, phase_groups, volume_period_s
from edge_agent.controller.spares import objection
from edge_agent.controller.view import ControllerView
from edge_agent.observations import ControllerSample
from edge_agent.settings import AgentSettings
from protocols.messages import Delivery
from protocols.ntcip import objects as ntcip
from protocols.transport import Clock, ControllerLink, LinkError

MAX_CLOCK_ERROR_S = 2
MAX_VOLUME_PERIOD_S = 5
MAX_POLL_S = 1.0
_ZONE_STEP_S = 900
_UPLOAD_TIMEOUT_S = 120
_LOST_POLLS = 3  # running; one lost packet is no finding
_DELIVERIES: tuple[Delivery, ...] = ("pattern", "phase-control")
_FEATURES = {
    "database transactions": ntcip.DB_CREATE_TRANSACTION,
    "a database checksum": ntcip.GLOBAL_SET_ID_PARAMETER,
    "the volume table": ntcip.VOLUME_OCCUPANCY_SEQUENCE,
    "calls and force-offs": (*ntcip.PHASE_CONTROL_GROUP_FORCE_OFF, 1),
    "an offset reference (v03)": ntcip.UNIT_COORD_SYNC_POINT,
}

Pause = Callable[[], Awaitable[None]]  # for one polling interval


@dataclass
class _Seen:
    live: set[int] = field(default_factory=set)
    always_on: int = -1
    foreign: dict[str, None] = field(default_factory=dict)
    poll_s: float = math.inf  # the quickest
    sweep_s: float = 0.0


async def poll_patiently(view: ControllerView) -> ControllerSample | None:
    for _ in range(_LOST_POLLS - 1):
        with contextlib.suppress(LinkError):
            return await view.poll()
    return await view.poll()


async def read_all(view: ControllerView, clock: Clock) -> None:
    """Raises LinkError."""
    until_s = clock() + _UPLOAD_TIMEOUT_S
    while not await poll_patiently(view):
        if clock() > until_s:
            raise LinkError("its database could not be read in time")


async def check_controller(
    link: ControllerLink,
    signal: Signal,
    control: AgentSettings,
    ledger: Ledger,
    clock: Clock,
    pause: Pause,
    seconds: float,
) -> list[Finding]:
    """Raises LinkError."""
    view = ControllerView(link, signal, structs.replace(control, delivery="shadow"), ledger, clock)
    await read_all(view, clock)
    seen = await _watch(view, Commands(view, ledger), clock, pause, seconds)
    stuck = set(mask_members(max(seen.always_on, 0)))
    return [
        *_abilities(view, control, ledger),
        *_other_managers(view, control, seen),
        *_clock(view),
        *check_timing(view),
        *check_schedule(view, control),
        *check_free_running(view, control),
        *_detectors(view, seen.live - stuck, stuck, seconds),
        *_speed(view, seen),
    ]


async def _watch(
    view: ControllerView, commands: Commands, clock: Clock, pause: Pause, seconds: float
) -> _Seen:
    seen, until_s = _Seen(), clock() + seconds
    while (began_s := clock()) < until_s:
        if sample := await poll_patiently(view):
            seen.poll_s = min(seen.poll_s, clock() - began_s)
            seen.always_on &= sample.detectors_on
            seen.live.update(mask_members(sample.detectors_on))
            seen.live.update(
                n for n, count in (sample.counts.volume if sample.counts else {}).items() if count
            )
            seen.foreign[commands.foreign(began_s)] = None
        await pause()
    volumes = ((*ntcip.DETECTOR_VOLUME, each) for each in channels(view.signal))
    oids = [oid for oid in (*volumes, ntcip.VOLUME_OCCUPANCY_SEQUENCE) if oid in view.database.tables]
    if len(oids) > 1:
        began_s = clock()
        await view.session.get(oids)
        seen.sweep_s = clock() - began_s
    return seen


def _abilities(view: ControllerView, control: AgentSettings, ledger: Ledger) -> Iterator[Finding]:
    database = view.database
    for verb, present in (("has", True), ("lacks", False)):
        if names := [name for name, oid in _FEATURES.items() if (oid in database.tables) is present]:
            yield Finding("controller", f"{verb} {', '.join(names)}")
    yield Finding("controller", f"runs pattern {view.unit.pattern}; it holds {database.agency_patterns}")
    kind = ", user-defined" * view.backup.user_defined
    yield Finding("backup timer", f"{view.backup.time_s} s{kind}" if view.backup.time_s else "off")
    yield Finding("spare patterns", " and ".join(map(str, database.spares)) or "none")
    for former in ledger.claims:
        if reason := objection(database.tables, former, (), ledger.claims):
            yield Finding("spare patterns", f"pattern {former} is no longer ours: {reason}")
    for delivery in _DELIVERIES:
        reasons = [*unfitness(database, control, delivery, ledger.claims), view.unfit_for(delivery)]
        action = f"Mend this before using {delivery} delivery." * (control.delivery in (delivery, "shadow"))
        yield from (Finding(delivery, reason, action) for reason in dict.fromkeys(reasons) if reason)
        if not any(reasons):
            yield Finding(delivery, "can be used")
    if control.holds:
        reason = view.backup.objection_to_holds(phase_groups(view.signal))
        yield Finding(
            "holds", reason or "can be used", "Until then calls are used in their place." * bool(reason)
        )
    if ledger.entries.damaged_s is not None and ledger.is_new:
        yield Finding(
            "state", "the ledger is damaged", "The edge will set it aside, and download nothing for a day."
        )


def _other_managers(view: ControllerView, control: AgentSettings, seen: _Seen) -> Iterator[Finding]:
    action = (
        f"Control waits until {control.yield_s:g} s after the last such command. Make the backup time, "
        "and yield_s, longer than the central system's interval."
    )
    yield from (Finding("other managers", f"one commands {each}", action) for each in seen.foreign if each)
    if view.renewal == ntcip.SYSTEM_PATTERN_CONTROL:
        yield Finding(
            "other managers",
            "only a write of the pattern restarts the backup timer, and each could replace a central command",
            "If a central system commands this signal, let phaseControlGroupVehCall restart the timer.",
        )
    if view.unit.manual:
        yield Finding("other managers", "a manual pattern is selected", "Set coordOperationalMode to 0.")


def _clock(view: ControllerView) -> Iterator[Finding]:
    zone_s = round(view.timebase.skew_s / _ZONE_STEP_S) * _ZONE_STEP_S
    error_s = view.timebase.skew_s - zone_s
    action = "Set the controller's clock, and check NTP on this computer." * (
        abs(error_s) > MAX_CLOCK_ERROR_S
    )
    yield Finding("clock", f"{error_s:+d} s from this computer's, in the zone UTC{zone_s / 3600:+g}", action)


def _detectors(view: ControllerView, live: set[int], stuck: set[int], seconds: float) -> Iterator[Finding]:
    filed, tables = set(channels(view.signal)), view.database.tables
    watch = "If traffic passed there, check the loop and its channel number; otherwise probe for longer."
    states = (
        (live, "live", ""),
        (stuck, f"on for all {seconds:g} s", watch),
        (filed - live - stuck, f"silent for {seconds:g} s", watch),
        (live - filed, "live, but not in the file", "Add them to the corridor file if they count traffic."),
        (
            {each for each in filed if (*ntcip.DETECTOR_VOLUME, each) not in tables},
            "not in the volume table",
            "Turn on their volume and occupancy options.",
        ),
    )
    for numbers, words, action in states:
        if numbers:
            yield Finding("detectors", f"{words}: {', '.join(map(str, sorted(numbers)))}", action)


def _speed(view: ControllerView, seen: _Seen) -> Iterator[Finding]:
    """A sweep of the volumes must end within the period in which a poll found that they were new."""
    period_s, needed_s = (
        volume_period_s(view.database.tables),
        math.ceil(1.5 * seen.poll_s + seen.sweep_s + 0.01),
    )
    text = (
        f"a poll takes {seen.poll_s * 1000:.0f} ms and a sweep of the volumes {seen.sweep_s * 1000:.0f} ms, "
        f"at up to {view.session.batch} objects a request"
    )
    yield Finding("link", text, "That is too slow for phase-control." * (seen.poll_s > MAX_POLL_S))
    action = f"Set volumeOccupancyPeriod to {needed_s} s, unless a central system relies on it."
    fits = needed_s <= period_s <= max(MAX_VOLUME_PERIOD_S, needed_s)
    text = f"the volume period is {period_s} s" if period_s else "there is no steady volume period"
    yield Finding("detectors", text, "" if fits else action)
