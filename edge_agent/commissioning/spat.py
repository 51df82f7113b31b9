"""Who else broadcasts SPaT for this signal, and what our own would say of the MAP's signal groups."""

import time
from typing import Any

from edge_agent.broadcast.groups import SignalGroup, SiteMap
from edge_agent.commissioning.finding import Finding
from edge_agent.settings import Site
from protocols import j2735
from protocols.j2735.describe import unwrap_or_map

_TOPIC = "SPaT"


class SpatSources:
    """The edge agent is stopped while the probe listens, so any SPaT for this signal is another's."""

    def __init__(self, site: Site) -> None:
        self._control = control = site.settings.control
        signal, chosen = (
            site.corridor.signal(site.settings.signal),
            control.spat.groups if control.spat else {},
        )
        self._map = SiteMap(site.corridor, signal, control.sensing.radio, chosen)
        self._unwrap = unwrap_or_map if control.sensing.radio.map_bodies else j2735.unwrap
        self._heard: dict[int, dict[str, Any]] = {}

    def hear(self, data: bytes) -> None:
        """Raises MalformedError."""
        kind, body, start, end = self._unwrap(data)
        if kind == j2735.MAP:
            self._map.on_map(body[start:end], time.time())
        elif kind == j2735.SPAT:
            for each in j2735.decode_message(kind, body[start:end])["intersections"]:
                self._heard[each["id"]["id"]] = {"intersections": [{"id": each["id"]}]}

    def findings(self) -> list[Finding]:
        control, found = self._control, []
        if any(map(self._map.is_subject, self._heard.values())):
            action = ""
            if control.spat:
                action = "Turn it off: only one source may broadcast for a signal."
            elif control.delivery == "phase-control":
                action = "Our commands make its times false. Turn it off, and set [control.spat]."
            found.append(Finding(_TOPIC, "a second source broadcasts SPaT for this signal", action))
        if self._map.intersection is None and (control.spat or control.priority):
            return [
                *found,
                Finding(_TOPIC, "there is no MAP of this signal", "Set map_file under [roadside]."),
            ]
        return found + [_group_finding(each) for each in self._map.groups if control.spat]


def _group_finding(group: SignalGroup) -> Finding:
    kinds = {"protected": group.protected, "permitted": group.permitted}
    phases = " and ".join(f"{kind} in phase {number}" for kind, number in kinds.items() if number)
    action = "" if phases else "Set its phases under [control.spat.groups]."
    return Finding(_TOPIC, f"signal group {group.number} is {phases or 'sent as unavailable'}", action)
