"""Every check of the bench on one corridor, each beside its limit."""

import multiprocessing
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from msgspec import structs

from corridor.model import Corridor
from corridor.utdf.tables import Utdf
from sim.bench.pool import Progress, run_many
from sim.bench.result import RunResult
from sim.bench.spec import RunSpec
from sim.calibration.discharge import measure_discharge
from sim.calibration.phase_times import phase_time_error_s, reference_code
from sim.calibration.textbook import capacity_vph, geh, hcm_delay_s, unsaturated_groups
from sim.comparators import nema
from sim.scenario import Scenario
from sim.traffic.measures import mean_delay_s

LARGE_GREEN_GAP_S = 5.0


class Finding(NamedTuple):
    check: str
    limit: str
    measured: str
    passed: bool | None  # None: it has no limit, or could not be made
    remarks: Sequence[str] = ()


def calibrate(
    scenario: Scenario,
    seeds: Sequence[int],
    utdf: Utdf | None = None,
    progress: Progress = lambda _: None,
    cache: Path | None = None,
) -> list[Finding]:
    corridor, obstacle = scenario.corridor, nema.obstacle(scenario.corridor)
    plain = structs.replace(scenario, corridor=nema.common_ground(corridor), conditions="ideal")
    arms = [RunSpec(scenario=scenario, arm="baseline")]
    arms += [] if obstacle else [RunSpec(scenario=plain, arm="baseline"), RunSpec(scenario=plain, arm="nema")]
    specs = [structs.replace(each, record=False) for arm in arms for each in arm.on_seeds(seeds)]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as apart:  # as libsumo is global
        discharges = apart.submit(measure_discharge, corridor)
        results, count = run_many(specs, cache, progress=progress), len(specs) // len(arms)
    base, ours, theirs = (results[place * count :][:count] for place in range(3))
    findings = []
    for name, through, limit_pct in (("through groups", True, 5), ("protected turns", False, 10)):
        own = [each for each in discharges.result() if each.through is through]
        worst_pct = max((each.error_pct for each in own), key=abs, default=0.0)
        off = [f"{d.signal} {d.group} {d.error_pct:+.1f}%" for d in own if abs(d.error_pct) > limit_pct]
        findings.append(
            Finding(f"Discharge, worst of {name}", f"{limit_pct}%", f"{worst_pct:+.1f}%", not off, off)
        )
    teleports = sum(each.traffic.teleports for each in base)
    return [
        *findings,
        _phase_times(corridor, utdf),
        _volumes(scenario, base),
        Finding("Teleports", "0", str(teleports), not teleports),
        _against_nema(ours, theirs, obstacle),
        _greens(corridor, base),
        *_against_hcm(scenario, base),
    ]


def _phase_times(corridor: Corridor, utdf: Utdf | None) -> Finding:
    check, signals = (
        "Start and Yield, worst (reference codes)",
        [s for s in corridor.signals if s.coordinated],
    )
    if utdf is None or not signals:
        return Finding(check, "1 s", "-", None, ["needs --utdf, and a coordinated signal"])
    errors_s = {signal.id: phase_time_error_s(signal, utdf) for signal in signals}
    codes = ", ".join(map(str, sorted({reference_code(signal, utdf) for signal in signals})))
    off = [f"{key}: {error_s:.1f} s" for key, error_s in errors_s.items() if error_s > 1.05]
    return Finding(check, "1 s", f"{max(errors_s.values()):.1f} s ({codes})", not off, off)


def _volumes(scenario: Scenario, runs: Sequence[RunResult]) -> Finding:
    served: Counter[tuple[int, str, str]] = Counter()
    for each in (each for run in runs for each in run.traffic.movements):
        served[each.signal, each.group, each.turn] += each.served
    counted: dict[tuple[int, str, str], float] = {}
    for signal, group in unsaturated_groups(scenario.corridor):
        for movement in group.movements:
            key = signal.id, group.id, movement.turn
            counted[key] = counted.get(key, 0.0) + movement.volume_vph
    hours = len(runs) * scenario.measured_s / 3600
    off = [
        f"{' '.join(map(str, key))}: {served[key] / hours:.0f} of {vph:.0f} veh/h"
        for key, vph in counted.items()
        if geh(served[key] / hours, vph) >= 5
    ]
    share = 1 - len(off) / max(len(counted), 1)
    return Finding("Movements below v/c 0.9 with GEH under 5", "95%", f"{share:.0%}", share >= 0.95, off)


def _against_nema(ours: Sequence[RunResult], theirs: Sequence[RunResult], obstacle: str) -> Finding:
    check = "Delay against SUMO's NEMA controller"
    if obstacle:
        return Finding(check, "10%", "-", None, [obstacle])
    our_s, their_s = (fmean(each.traffic.delay_s() for each in arm) for arm in (ours, theirs))
    gap_pct = 100 * (our_s / their_s - 1) if their_s else 0.0
    return Finding(
        check, "10%", f"{gap_pct:+.1f}%", abs(gap_pct) <= 10, [f"{our_s:.1f} s, against {their_s:.1f} s"]
    )


def _mean_greens_s(runs: Sequence[RunResult], signal_id: int) -> dict[int, float]:
    return {
        n: fmean(run.mean_greens_s[signal_id][n] for run in runs) for n in runs[0].mean_greens_s[signal_id]
    }


def _greens(corridor: Corridor, runs: Sequence[RunResult]) -> Finding:
    pairs = {
        f"{signal.id} phase {phase.number}": (
            _mean_greens_s(runs, signal.id)[phase.number],
            phase.expected_green_s,
        )
        for signal in corridor.signals
        for phase in signal.phases
        if phase.expected_green_s is not None
    }
    gaps_s = {name: abs(ours_s - file_s) for name, (ours_s, file_s) in pairs.items()}
    large = [
        f"{n}: {a:.0f} s, file {b:.0f} s" for n, (a, b) in pairs.items() if gaps_s[n] > LARGE_GREEN_GAP_S
    ]
    measured = f"{fmean(gaps_s.values()):.1f} s" if pairs else "-"
    return Finding("Greens against ActGreen, mean difference", "", measured, None, large)


def _against_hcm(scenario: Scenario, runs: Sequence[RunResult]) -> Iterator[Finding]:
    for street, major in (("major", True), ("minor", False)):
        estimates = {
            (signal.id, group.id): (
                group.volume_vph,
                hcm_delay_s(
                    group,
                    capacity_vph(signal, approach, group, _mean_greens_s(runs, signal.id)),
                    signal.plan.cycle_s,
                    scenario.measured_s / 3600,
                ),
            )
            for signal in scenario.corridor.signals
            for approach, group in signal.lane_groups()
            if approach.major is major and group.main_movement.turn == "through" and group.volume_vph
        }
        book_s = sum(vph * d for vph, d in estimates.values()) / (
            sum(vph for vph, _ in estimates.values()) or 1
        )
        ours_s = mean_delay_s(
            m for run in runs for m in run.traffic.movements if (m.signal, m.group) in estimates
        )
        yield Finding(f"Through delay, {street}: bench / HCM", "", f"{ours_s:.1f} / {book_s:.1f} s", None)
