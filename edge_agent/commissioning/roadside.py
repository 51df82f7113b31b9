"""What the roadside unit sends."""

import asyncio
import contextlib
import time
from collections import Counter

from corridor.errors import InputError
from edge_agent.commissioning.finding import Finding
from edge_agent.commissioning.spat import SpatSources
from edge_agent.radio import Tracker
from edge_agent.radio.receiver import Receiver
from edge_agent.settings import Site
from protocols import j2735
from protocols.j2735.envelope import envelope_name

PORT_TAKEN = "Stop the edge agent while probing, or check [roadside]."


async def check_roadside(site: Site, seconds: float) -> list[Finding]:
    settings, roadside, envelopes = site.settings, site.settings.roadside, Counter[str]()
    tracker = Tracker(site.corridor, settings.signal, settings.control.sensing.radio)
    sources = SpatSources(site)
    if site.map_datagram:
        tracker.on_datagram(site.map_datagram, time.time())
        sources.hear(site.map_datagram)

    def hear(data: bytes) -> None:
        tracker.on_datagram(data, time.time())
        with contextlib.suppress(j2735.MalformedError):
            sources.hear(data)
            envelopes[envelope_name(data)] += 1

    receiver = Receiver(roadside.host, roadside.port, roadside.senders, hear)
    try:
        with contextlib.suppress(TimeoutError):
            async with receiver, asyncio.timeout(seconds):
                await receiver.run()
    except InputError as error:
        return [Finding("roadside unit", str(error), PORT_TAKEN)]
    if not roadside.senders:
        return [Finding("roadside unit", "there is none, as [roadside] senders is empty")]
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
    return [
        Finding("roadside unit", text, action if wrong else "") for text, wrong, action in rows
    ] + sources.findings()
