"""The routes by which an operator gives orders. `server` has already checked who is asking."""

import math
from collections.abc import Callable
from typing import Annotated

import msgspec
from aiohttp import web
from msgspec import Meta, structs

from coordinator.console.asking import CORRIDOR, LOGIN, answer, corridor_of, read_body
from coordinator.operations.orders import Dates, Schedule, StandingOrders, TimedOrder
from coordinator.operations.trials import Treatment, Trial
from corridor.errors import InputError
from corridor.plan import Record
from protocols.messages import Directive, Scheme

UNSTORED = (
    "The order is in force, but it could not be stored. It will be stored when the disk allows. "
    "If the coordinator restarts before that, the corridor will start in shadow."
)

routes = web.RouteTableDef()


class _DirectiveOrder(Record, frozen=True, kw_only=True):
    directive: Directive | None
    signal: int | None = None
    minutes: Annotated[int, Meta(ge=1, le=43_200)] | None = None  # None: until it is changed

    def __post_init__(self) -> None:
        if self.minutes and self.directive is None:
            raise ValueError("minutes needs a directive")


class _ScheduleOrder(Record, frozen=True, kw_only=True):
    schedule: Schedule
    holidays: Dates | None = None  # None: as they are


class _CycleOrder(Record, frozen=True, kw_only=True):
    fixed_cycle_s: int | None


class _SchemeOrder(Record, frozen=True, kw_only=True):
    scheme: Scheme | None


class _TrialOrder(Record, frozen=True, kw_only=True):
    period_minutes: int = 60
    length_days: Annotated[float, Meta(ge=0.1, le=366)] = 14
    treatment: Treatment = "adaptive"


async def _amend(
    request: web.Request,
    change: Callable[[StandingOrders], StandingOrders],
    words: str,
    *,
    withdraws: bool = False,
) -> web.Response:
    supervisor, name = corridor_of(request)
    await supervisor.amend(name, change, request[LOGIN].name, words, withdraws=withdraws)
    stored = {"stored": True} if supervisor.stored(name) else {"stored": False, "warning": UNSTORED}
    return answer(msgspec.to_builtins(supervisor.orders(name)) | stored)


@routes.put(CORRIDOR + "/directive")
async def _direct(request: web.Request) -> web.Response:
    (supervisor, name), order = corridor_of(request), await read_body(request, _DirectiveOrder)
    corridor, now_s = supervisor.recorders[name].control.corridor, supervisor.clock()

    def change(old: StandingOrders) -> StandingOrders:
        if order.directive and order.minutes:
            timed = [each.id for each in corridor.signals if each.control == "adaptive"]
            ids = timed if order.signal is None else [order.signal]
            return old.for_a_time(
                ids, TimedOrder(directive=order.directive, until_s=now_s + 60 * order.minutes)
            )
        if order.signal is None:
            return old.for_corridor(order.directive, now_s)
        return old.for_signal(order.signal, order.directive)

    whose = "the corridor" if order.signal is None else f"signal {order.signal}"
    words = f"set {whose} to {order.directive}" if order.directive else f"withdrew the order for {whose}"
    words += f" for {order.minutes} minutes" if order.minutes else ""
    return await _amend(request, change, words, withdraws=order.directive in ("agency", "shadow"))


@routes.put(CORRIDOR + "/schedule")
async def _schedule(request: web.Request) -> web.Response:
    order = await read_body(request, _ScheduleOrder)
    holidays = None if order.holidays is None else tuple(sorted(set(order.holidays)))
    words = f"set the schedule: {'; '.join(map(str, order.schedule)) or 'empty'}"
    words += "" if holidays is None else f"; holidays: {' '.join(map(str, holidays)) or 'none'}"

    def change(old: StandingOrders) -> StandingOrders:
        return structs.replace(
            old, schedule=order.schedule, holidays=old.holidays if holidays is None else holidays
        )

    return await _amend(request, change, words)


@routes.put(CORRIDOR + "/cycle")
async def _fix_cycle(request: web.Request) -> web.Response:
    cycle_s = (await read_body(request, _CycleOrder)).fixed_cycle_s
    words = "freed the cycle" if cycle_s is None else f"fixed the cycle at {cycle_s} s"
    return await _amend(request, lambda old: structs.replace(old, fixed_cycle_s=cycle_s), words)


@routes.put(CORRIDOR + "/scheme")
async def _choose_scheme(request: web.Request) -> web.Response:
    scheme = (await read_body(request, _SchemeOrder)).scheme
    words = f"chose the scheme {scheme}" if scheme else "left the scheme to the schedule and the settings"
    return await _amend(request, lambda old: structs.replace(old, scheme=scheme), words)


@routes.put(CORRIDOR + "/trial")
async def _begin_trial(request: web.Request) -> web.Response:
    (supervisor, name), order = corridor_of(request), await read_body(request, _TrialOrder)
    orders, start_s = supervisor.orders(name), math.ceil(supervisor.clock())
    if orders.lost:
        raise InputError("this corridor's orders were lost; choose an order for it first")
    if orders.trial and (supervisor.clock() < orders.trial.end_s or start_s == orders.trial.start_s):
        raise InputError("a trial is running; end it first")
    try:
        trial = Trial(
            start_s=start_s,
            end_s=start_s + 86_400 * order.length_days,
            period_minutes=order.period_minutes,
            treatment=order.treatment,
        )
    except ValueError as error:
        raise InputError(str(error)) from error
    words = (
        f"began a trial of {trial.treatment} against the agency's plan, "
        f"in periods of {trial.period_minutes} minutes for {order.length_days:g} days"
    )
    return await _amend(request, lambda old: structs.replace(old, trial=trial), words)


@routes.delete(CORRIDOR + "/trial")
async def _end_trial(request: web.Request) -> web.Response:
    supervisor, name = corridor_of(request)
    now_s, trial = supervisor.clock(), supervisor.orders(name).trial
    if trial is None or trial.end_s <= now_s:
        raise InputError("no trial is running")
    return await _amend(request, lambda old: old.without_trial(now_s), "ended the trial")
