"""Trying, on a controller on a bench, what phase control relies on and the standard leaves open."""

import contextlib
from collections.abc import Callable, Collection

from msgspec import structs

from corridor.model import Signal
from corridor.plan import barrier_groups, mask_members, phase_mask, sequence_phases, sequence_text
from edge_agent.commissioning.controller import Pause, poll_patiently, read_all
from edge_agent.commissioning.finding import Finding
from edge_agent.controller.commands import Commands
from edge_agent.controller.download import Download
from edge_agent.controller.fitness import unfitness
from edge_agent.controller.ledger import Ledger
from edge_agent.controller.polling import PhaseCommands
from edge_agent.controller.spares import pattern_objects
from edge_agent.controller.view import ControllerView
from edge_agent.delivery.free_pattern import FreePattern
from edge_agent.modes import TripError
from edge_agent.settings import AgentSettings
from edge_agent.store import MemoryStore
from protocols.ntcip import objects as ntcip
from protocols.ntcip.objects import SplitMode
from protocols.transport import Clock, ControllerLink, LinkError, LinkTimeoutError, Oid

QUIET_S = 10.0  # for which no detector may see anything, before the first write
ROOM_S = 10  # between a phase's shortest green and its maximum in the trials
TOLERANCE_S = 2.5
_DOWNLOAD_S = 30.0
_UNSAFE = "Do not use phase-control with this firmware; use pattern delivery, and ask the vendor."

Greens = dict[int, tuple[float, float]]  # when each phase's green began, and how long it lasted


class Trials:
    def __init__(
        self,
        link: ControllerLink,
        signal: Signal,
        control: AgentSettings,
        clock: Clock,
        pause: Pause,
        announce: Callable[[str], None],
    ) -> None:
        self._settings = structs.replace(control, delivery="phase-control", holds=False)
        self._ledger = Ledger(MemoryStore(), signal.id)
        self._view = ControllerView(link, signal, self._settings, self._ledger, clock)
        self._commands = Commands(self._view, self._ledger)
        self._clock, self._pause, self._announce = clock, pause, announce
        self._findings: list[Finding] = []

    async def run(self) -> list[Finding]:
        """Raises LinkError, but only before anything is written."""
        view = self._view
        await read_all(view, self._clock)
        if obstacle := await self._obstacle():
            return [Finding("bench", f"nothing was written: {obstacle}", "Mend that, and try again.")]
        self._spare = view.database.spares[0]
        tables = view.database.tables
        before = {oid: tables.number(oid) for oid in pattern_objects(tables, self._spare)}
        try:
            await self._try_all()
        except (TripError, LinkError) as error:
            self._judge("the trials ran to their end", False, str(error))
        finally:
            await self._put_back(before)
        return self._findings

    async def _obstacle(self) -> str:
        view, unit, until_s = self._view, self._view.unit, self._clock() + QUIET_S
        if unfit := next(unfitness(view.database, self._settings, "phase-control", {}), ""):
            return unfit
        while self._clock() < until_s:
            sample = await poll_patiently(view)
            if sample and (sample.detectors_on or (sample.counts and any(sample.counts.volume.values()))):
                return "its detectors see traffic, so it may be on a street"
            if foreign := self._commands.foreign(self._clock()):
                return f"another manager, or a running edge agent, commands {foreign}"
            if unit.preempt or unit.manual or unit.flash_status != ntcip.NOT_FLASH:
                return "it is in flash, preempted or under manual control"
            await self._pause()
        return ""

    def _judge(self, claim: str, passed: bool, seen: str, action: str = _UNSAFE) -> None:
        self._findings.append(
            Finding("pass" if passed else "FAIL", f"{claim}: {seen}", "" if passed else action)
        )

    def _pattern(self) -> FreePattern:
        """All phases on minimum recall, in another order than the first, with maximums unlike their own."""
        database, signal = self._view.database, self._view.signal
        orders = list(database.sequences.values())
        sequence = next((each for each in orders if each != orders[0]), orders[0])
        limits_s = {}
        for number, phase in database.phases.items():
            limit_s = max(phase.min_green_s, phase.passage_s, phase.ped_time_s * phase.ped_recall) + ROOM_S
            limits_s[number] = round(limit_s + ROOM_S * (abs(limit_s - phase.max_green_s) < 2 * TOLERANCE_S))
        signal = structs.replace(signal, plan=structs.replace(signal.plan, sequence=sequence))
        return FreePattern(signal, dict(limits_s), dict.fromkeys(database.phases, SplitMode.MIN_RECALL))

    async def _try_all(self) -> None:
        view, pattern = self._view, self._pattern()
        phases, sequence = view.database.phases, pattern.signal.plan.sequence
        longest_s = {
            n: max(pattern.max_greens_s[n], p.max_green_s) + p.clearance_s for n, p in phases.items()
        }
        rounds_s = (
            max(sum(longest_s[n] for n in ring) for ring in rings) for rings in barrier_groups(sequence)
        )
        self._patience_s = 2 * sum(rounds_s) + 10
        self._announce(f"Calling pattern {self._spare} with a cycle of 0.")
        await self._store(pattern.values(view.database, self._spare))
        while not self._commands.called or not self._commands.confirm(view.cycle_s, self._clock()):
            await self._step(PhaseCommands())
        await self._try_modes()
        self._announce("Calling each phase in turn.")
        greens = await self._watch(phases, lambda shown: PhaseCommands(call=phase_mask(phases) & ~shown))
        if greens.keys() != phases.keys():
            raise TripError(f"phase {min(phases.keys() - greens.keys())} was called, and not served")
        self._judge_order(pattern, greens)
        number = max(phases, key=lambda each: pattern.max_greens_s[each] - greens[each][1])
        await self._try_call(number, greens[number][1], pattern.max_greens_s[number])
        await self._try_force_off(number, pattern.max_greens_s[number])
        await self._try_backup_timer(number)

    async def _try_modes(self) -> None:
        claim, phases = "cycle 0 keeps the split modes", self._view.database.phases
        served = await self._watch(phases, lambda _: PhaseCommands())
        if all(phase.recall != "none" for phase in phases.values()):
            self._findings.append(Finding("not tried", f"{claim}: every phase has a recall of its own"))
            return
        self._judge(claim, served.keys() == phases.keys(), f"its recalls served phases {sorted(served)}")
        if served.keys() != phases.keys():  # A new order takes effect only at a barrier.
            await self._watch(phases, lambda shown: PhaseCommands(call=phase_mask(phases) & ~shown))

    def _judge_order(self, pattern: FreePattern, greens: Greens) -> None:
        claim, sequence = "cycle 0 keeps the sequence", pattern.signal.plan.sequence
        if len(set(self._view.database.sequences.values())) == 1:
            self._findings.append(
                Finding("not tried", f"{claim}: the controller stores only one phase order")
            )
            return
        wanted = [bytes(sequence_phases((ring,))) for ring in sequence]
        seen = [bytes(sorted(ring, key=greens.__getitem__)) for ring in wanted]
        ran = " / ".join(" ".join(map(str, ring)) for ring in seen)
        passed = all(found in ring + ring for found, ring in zip(seen, wanted, strict=True))
        self._judge(claim, passed, f"given {sequence_text(sequence)}, it ran {ran}")

    def _calls(self, number: int, shown: int) -> int:
        """A standing call on this phase, and a call on each other that is not green."""
        return phase_mask(self._view.database.phases) & ~shown | phase_mask([number])

    async def _try_call(self, number: int, plain_s: float, limit_s: float) -> None:
        self._announce(f"Leaving a call on phase {number}.")
        greens = await self._watch([number], lambda shown: PhaseCommands(call=self._calls(number, shown)))
        length_s = greens[number][1] if greens else self._patience_s
        claim, extended = "a standing call extends a green", length_s > plain_s + TOLERANCE_S
        if plain_s > limit_s - 2 * TOLERANCE_S:
            self._findings.append(Finding("not tried", f"{claim}: every phase runs to its maximum unasked"))
        else:
            self._judge(
                claim, extended, f"phase {number} had {length_s:.0f} s with it, and {plain_s:.0f} s without"
            )
        claim, seen = (
            "the split is the maximum green",
            f"phase {number} had {length_s:.0f} s of {limit_s:.0f} s",
        )
        if extended or plain_s > limit_s - 2 * TOLERANCE_S:
            self._judge(claim, abs(length_s - limit_s) <= TOLERANCE_S, seen)
        else:
            self._findings.append(Finding("not tried", f"{claim}: no green reached it"))

    async def _try_force_off(self, number: int, limit_s: float) -> None:
        self._announce(f"Forcing phase {number} off.")
        unit, bit = self._view.unit, phase_mask([number])

        def masks(shown: int) -> PhaseCommands:
            """All that show with it are forced off, as some may only end together. No bit is cleared by us."""
            return PhaseCommands(
                force_off=unit.force_off | shown * bool(shown & bit), call=self._calls(number, shown)
            )

        greens = await self._watch([number], masks)
        length_s = greens[number][1] if greens else self._patience_s
        seen = f"phase {number} had {length_s:.0f} s of {limit_s:.0f} s, with a call standing"
        self._judge("a force-off ends a green", length_s < limit_s - TOLERANCE_S, seen)
        until_s = self._clock() + TOLERANCE_S
        while unit.force_off & bit and self._clock() < until_s:
            await self._step(masks(0))
        cleared = not unit.force_off & bit
        self._judge(
            "a force-off clears itself",
            cleared,
            f"its bit was {'clear' if cleared else 'set'} after the green",
        )

    async def _try_backup_timer(self, number: int) -> None:
        view, unit, backup_s = self._view, self._view.unit, self._view.backup.time_s
        self._announce(f"Writing nothing for the backup time of {backup_s} s.")
        await self._step(PhaseCommands(call=phase_mask([number])))
        began_s = self._clock()
        while (unit.command or any(unit.masks)) and self._clock() - began_s < backup_s + 2 * TOLERANCE_S:
            await self._pause()
            await poll_patiently(view)
        lapsed, action = (
            not (unit.command or any(unit.masks)),
            "Check that no other manager writes to it, or ask the vendor.",
        )
        seen = f"our commands {'had gone' if lapsed else 'still stood'} after {self._clock() - began_s:.0f} s"
        self._judge("the backup timer lapses", lapsed, seen, action)

    async def _step(self, masks: PhaseCommands) -> None:
        with contextlib.suppress(LinkTimeoutError):  # The poll shows whether it arrived.
            await self._commands.command(self._spare, self._clock(), masks)
        await self._pause()
        await poll_patiently(self._view)
        if foreign := self._commands.foreign(self._clock()):
            raise TripError(f"another manager commands {foreign}")

    async def _watch(self, numbers: Collection[int], masks: Callable[[int], PhaseCommands]) -> Greens:
        """The first whole green of each of these phases, as many as come in two rounds."""
        unit, found, began_s = self._view.unit, Greens(), dict[int, float]()
        until_s = self._clock() + self._patience_s
        while len(found) < len(numbers) and self._clock() < until_s:
            before = unit.greens
            await self._step(masks(before))
            began_s.update({n: self._clock() for n in mask_members(unit.greens & ~before) if n in numbers})
            for number in began_s.keys() & mask_members(before & ~unit.greens):
                found.setdefault(number, (began_s[number], self._clock() - began_s[number]))
        return found

    async def _store(self, values: dict[Oid, int]) -> None:
        view, until_s = self._view, self._clock() + _DOWNLOAD_S
        download = Download(view.session, view.database, self._ledger, values)
        while self._clock() < until_s:
            with contextlib.suppress(LinkTimeoutError):
                if await download.advance():
                    await view.note_own_edit()
                    return
            await self._pause()
        raise TripError("the download did not finish")

    async def _put_back(self, before: dict[Oid, int]) -> None:
        claim = "everything was put back"
        try:
            try:
                await self._commands.release()
            except LinkTimeoutError:
                await self._commands.release()
            self._view.session.permit_also(before)
            await self._store(before)
        except (TripError, LinkError) as error:
            action = f"Set systemPatternControl to 0, and clear pattern {self._spare} and its split table."
            self._judge(claim, False, str(error), action)
        else:
            self._judge(claim, True, f"pattern {self._spare} reads as it did, and no command of ours stands")
