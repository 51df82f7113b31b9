"""The commissioning check of a controller and a roadside unit. It only reads."""

import asyncio
import contextlib
import time
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from msgspec import structs

from corridor.errors import InputError
from corridor.plan import mask_members, sequence_text
from edge_agent.controller.fitness import unfitness
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import channels
from edge_agent.controller.view import ControllerView
from edge_agent.radio import Tracker
from edge_agent.radio.receiver import Receiver
from edge_agent.settings import Site
from edge_agent.store import FileStore, MemoryStore
from protocols import j2735
from protocols.j2735.envelope import envelope_name
from protocols.messages import Delivery
from protocols.ntcip import objects as ntcip
from protocols.service import state_path
from protocols.transport import LinkError

MAX_CLOCK_ERROR_S = 2
_ZONE_STEP_S = 900
_UPLOAD_TIMEOUT_S = 120
_DELIVERIES: tuple[Delivery, ...] = ("pattern", "phase-control")
_TIMES = ("min_green_s", "yellow_s", "red_s", "walk_s", "ped_clear_s")
_FEATURES = {
    "database transactions": ntcip.DB_CREATE_TRANSACTION,
    "a database checksum": ntcip.GLOBAL_SET_ID_PARAMETER,
    "the volume table": ntcip.VOLUME_OCCUPANCY_SEQUENCE,
    "hold and force-off": (*ntcip.PHASE_CONTROL_GROUP_FORCE_OFF, 1),
    "an offset reference (v03)": ntcip.UNIT_COORD_SYNC_POINT,
}


class Finding(NamedTuple):
    topic: str
    text: str
    action: str = ""  # what to do; empty if nothing is wrong


async def probe(site: Site, seconds: float) -> list[Finding]:
    controller, roadside = await asyncio.gather(_controller(site, seconds), _roadside(site, seconds))
    return [*controller, *roadside]


async def _controller(site: Site, seconds: float) -> list[Finding]:
    settings, signal = site.settings, site.corridor.signal(site.settings.signal)
    state = state_path(settings.state_directory, site.folder)
    ledger = Ledger(FileStore(state) if state.is_dir() else MemoryStore(), signal.id)
    shadow = structs.replace(settings.control, delivery="shadow")  # Its write list is empty.
    live: set[int] = set()
    always_on = -1
    try:
        async with settings.controller.link(site.folder) as link:
            view = ControllerView(link, signal, shadow, ledger, time.time)
            async with asyncio.timeout(_UPLOAD_TIMEOUT_S):
                while not view.ready:
                    await view.poll()
            until_s = time.monotonic() + seconds
            while time.monotonic() < until_s:
                if sample := await view.poll():
                    always_on &= sample.detectors_on
                    live.update(mask_members(sample.detectors_on))
                    live.update(
                        n for n, count in (sample.counts.volume if sample.counts else {}).items() if count
                    )
                await asyncio.sleep(settings.controller.poll_interval_s)
    except (LinkError, TimeoutError) as error:
        action = "Check host, port, SNMP version and the community or user under [controller]."
        return [Finding("controller", str(error) or "its database could not be read in time", action)]
    stuck = set(mask_members(max(always_on, 0)))
    return [
        *_abilities(view, site, ledger),
        *_timing(view),
        *_detectors(view, live - stuck, stuck, seconds),
    ]


def _abilities(view: ControllerView, site: Site, ledger: Ledger) -> Iterator[Finding]:
    database, control = view.database, site.settings.control
    for verb, present in (("has", True), ("lacks", False)):
        if names := [name for name, oid in _FEATURES.items() if (oid in database.tables) is present]:
            yield Finding("controller", f"{verb} {', '.join(names)}")
    yield Finding("controller", f"runs pattern {view.unit.pattern}; it holds {database.agency_patterns}")
    yield Finding("backup timer", f"{view.backup.time_s} s" if view.backup.time_s else "off")
    yield Finding("spare patterns", " and ".join(map(str, database.spares)) or "none")
    for delivery in _DELIVERIES:
        reasons = list(unfitness(database, control, delivery, ledger.claims))
        action = f"Mend this before using {delivery} delivery." * (control.delivery in (delivery, "shadow"))
        yield from (Finding(delivery, reason, action) for reason in reasons)
        if not reasons:
            yield Finding(delivery, "can be used")
    zone_s = round(view.timebase.skew_s / _ZONE_STEP_S) * _ZONE_STEP_S
    error_s = view.timebase.skew_s - zone_s
    action = "Set the controller's clock, and check NTP on this computer." * (
        abs(error_s) > MAX_CLOCK_ERROR_S
    )
    yield Finding("clock", f"{error_s:+d} s from this computer's, in the zone UTC{zone_s / 3600:+g}", action)


def _timing(view: ControllerView) -> Iterator[Finding]:
    database, signal = view.database, view.signal
    mend = "Correct the corridor file, or the controller."
    for sequence in dict.fromkeys(database.sequences.values()):
        yield Finding("rings", sequence_text(sequence))
    yield from (Finding("rings", fault, mend) for fault in database.ring_faults())
    for number, phase in database.phases.items():
        yield Finding(f"phase {number}", ", ".join(f"{name} {getattr(phase, name):g}" for name in _TIMES))
        filed = signal.phase_table().get(number, phase)
        for name in (*_TIMES, "passage_s"):
            # A controller holds green and pedestrian times in whole seconds.
            whole = name not in ("yellow_s", "red_s", "passage_s")
            if not -0.05 < getattr(phase, name) - getattr(filed, name) < (1 if whole else 0.05):
                text = f"{name} is {getattr(phase, name):g}, but {getattr(filed, name):g} in the file"
                yield Finding(f"phase {number}", text, mend)
        if phase.recall != filed.recall and filed.recall != "rest-in-walk":
            yield Finding(
                f"phase {number}", f"recall is {phase.recall}, but {filed.recall} in the file", mend
            )
    plans = (view.plan(number) for number in database.agency_patterns)
    wanted = signal.plan.cycle_s, signal.plan.offset_s, signal.plan.splits_s
    if signal.coordinated and all(
        (plan.cycle_s, plan.offset_s, plan.splits_s) != wanted for plan in plans if plan
    ):
        yield Finding("plan", "no pattern has the file's cycle, offset and splits", mend)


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
    period_s = tables.number(ntcip.VOLUME_OCCUPANCY_PERIOD)
    action = "Set volumeOccupancyPeriod to 1 s, unless a central system relies on it." * (
        not 0 < period_s <= 5
    )
    yield Finding("detectors", f"the volume period is {period_s} s", action)


async def _roadside(site: Site, seconds: float) -> list[Finding]:
    settings, roadside, envelopes = site.settings, site.settings.roadside, Counter[str]()
    tracker = Tracker(site.corridor, settings.signal, settings.control.sensing.radio)
    if site.map_datagram:
        tracker.on_datagram(site.map_datagram, time.time())

    def hear(data: bytes) -> None:
        tracker.on_datagram(data, time.time())
        with contextlib.suppress(j2735.MalformedError):
            envelopes[envelope_name(data)] += 1

    receiver = Receiver(roadside.host, roadside.port, roadside.senders, hear)
    try:
        with contextlib.suppress(TimeoutError):
            async with receiver, asyncio.timeout(seconds):
                await receiver.run()
    except InputError as error:
        return [
            Finding("roadside unit", str(error), "Stop the edge agent while probing, or check [roadside].")
        ]
    counts, matched = tracker.counters, len({fix.track for fix in tracker.drain()})
    bsms, stranger = counts["bsms"], receiver.last_stranger
    rows = [
        (
            f"{bsms / seconds:.1f} BSMs a second",
            not bsms,
            f"Have the unit forward BSMs to UDP port {roadside.port}.",
        ),
        (f"envelopes: {', '.join(envelopes) or 'none'}", False, ""),
        (
            f"{counts['bad_datagrams']} malformed datagrams",
            counts["bad_datagrams"],
            "Give one to `tscs decode`.",
        ),
        (
            f"{matched} vehicles matched to an approach",
            bsms and not matched,
            "Check the MAP or the file's position.",
        ),
        (
            f"lanes come from {'the corridor file' if tracker.map_id is None else f'MAP {tracker.map_id}'}",
            False,
            "",
        ),
    ]
    if stranger:
        rows.append((f"datagrams came from {stranger}", True, "If that is the unit, add it to senders."))
    return [Finding("roadside unit", text, action if wrong else "") for text, wrong, action in rows]
