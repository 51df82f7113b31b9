"""What the estimator has learned, in a form that survives a restart."""

from typing import Annotated

import msgspec
from msgspec import Meta, Struct

from corridor.errors import InputError
from edge_agent.sensing.approach import ApproachModel

FORMAT_VERSION = 1

Amount = Annotated[float, Meta(ge=0, le=1e7)]
Share = Annotated[float, Meta(ge=0, le=1)]


class LearnedGroup(Struct, frozen=True):
    sat_flow_vph: Amount
    turns: dict[str, Amount]  # vehicles seen to make each turn, fading with time
    counted_veh: Amount = 0.0  # at its stop line, fading likewise
    among_veh: Amount = 0.0  # the approach's traffic in that time


class LearnedApproach(Struct, frozen=True):
    speed_mps: Annotated[float, Meta(ge=1, le=60)]
    travel_s: Amount | None
    groups: dict[str, LearnedGroup]


class Learned(Struct, frozen=True):
    format: int
    corridor: str
    signal: int
    penetration: Share | None
    missed_share: Annotated[float, Meta(ge=0, le=0.5)]
    approaches: dict[str, LearnedApproach]


class _Header(Struct):
    format: int


def decode_learned(data: bytes, corridor_id: str, signal_id: int) -> Learned:
    try:
        version = msgspec.json.decode(data, type=_Header).format
        if version > FORMAT_VERSION:
            raise InputError(
                f"the learned state is in format {version}; this tscs reads up to {FORMAT_VERSION}"
            )
        learned = msgspec.json.decode(data, type=Learned)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"the learned state is damaged: {error}") from error
    if (learned.corridor, learned.signal) != (corridor_id, signal_id):
        raise InputError(f"the learned state is for signal {learned.signal} of corridor {learned.corridor}")
    return learned


def of_approach(model: ApproachModel) -> LearnedApproach:
    groups = {
        queue.group.id: LearnedGroup(
            queue.sat_flow_per_s * 3600,
            {movement.turn: seen for movement, seen in zip(queue.group.movements, turns, strict=True)},
            model.turns.counted_veh[index],
            model.turns.among_veh[index],
        )
        for index, (queue, turns) in enumerate(zip(model.groups, model.turns.seen, strict=True))
    }
    return LearnedApproach(model.speed_mps, model.feed.travel_s if model.feed else None, groups)


def restore_approach(model: ApproachModel, learned: LearnedApproach) -> None:
    """Groups and turns go by name, so the state outlives an edit of the corridor file."""
    model.set_speed(learned.speed_mps)
    if model.feed is not None and learned.travel_s is not None:
        model.feed.set_travel_time(learned.travel_s)
    turns = model.turns
    for index, queue in enumerate(model.groups):
        if group := learned.groups.get(queue.group.id):
            queue.set_sat_flow(group.sat_flow_vph / 3600)
            turns.seen[index] = [group.turns.get(movement.turn, 0.0) for movement in queue.group.movements]
            turns.counted_veh[index], turns.among_veh[index] = group.counted_veh, group.among_veh
    turns.update(0.0)
    model.share_out()
