"""`tscs sim run`: baseline against adaptive on the bench."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from corridor.errors import InputError
from sim.options import DEFAULT_DELIVERY, DEFAULT_PENETRATION, Arm, Fault, Transport
from tscs import bench
from tscs.terminal import CorridorFile, progress_bar, warn, whole_numbers

if TYPE_CHECKING:
    from sim.bench.spec import Hardware


def run(
    corridor_file: CorridorFile,
    out: bench.Out = Path("out"),
    penetration: bench.Penetration = DEFAULT_PENETRATION,
    seeds: bench.Seeds = "1",
    demand: bench.DemandOption = "steady",
    minutes: bench.Minutes = None,
    warmup_minutes: bench.OwnWarmup = None,
    transport: Annotated[Transport, typer.Option(help="Real sockets on loopback, or none.")] = "memory",
    conditions: bench.ConditionsOption = "street",
    scheme: bench.SchemeOption = None,
    detectors: Annotated[
        Literal["as-built", "with-loops", "both"],
        typer.Option(
            help="Without or with the loops that the file marks as assumed. Both shows what they buy."
        ),
    ] = "with-loops",
    delivery: bench.DeliveryOption = DEFAULT_DELIVERY,
    fault: Annotated[Fault | None, typer.Option(help="Done to the adaptive arm, then repaired.")] = None,
    arm: Annotated[Arm, typer.Option(help="What is compared with the baseline.")] = "adaptive",
    tuning_file: bench.TuningFile = None,
    emulator_file: Annotated[
        Path | None, typer.Option("--emulator", help="A TOML file of options for the emulated controllers.")
    ] = None,
    hardware: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SIGNAL=HOST:PORT", help="A controller in place of an emulator; runs in real time."
        ),
    ] = None,
    community_file: Annotated[
        Path | None, typer.Option(help="Holds the SNMP community for --hardware, if that is not 'public'.")
    ] = None,
    event_logs: Annotated[bool, typer.Option(help="Write the emulators' high-resolution logs too.")] = False,
    spat: Annotated[bool, typer.Option("--spat", help="Broadcast SPaT, and check every message.")] = False,
    buses: Annotated[
        int | None,
        typer.Option(min=1, max=120, metavar="MINUTES", help="Run a bus each way this often, in both arms."),
    ] = None,
    priority: Annotated[bool, typer.Option("--priority", help="Give those buses priority.")] = False,
    jobs: bench.Jobs = None,
) -> None:
    """Simulate a corridor under its own plan and under adaptive control, and compare the delay."""
    from coordinator.optimizer.tuning import load_tuning
    from corridor.files import load_corridor
    from protocols.service import read_secret
    from sim.bench.spec import RunSpec
    from sim.comparison import compare
    from sim.emulator.options import load_options
    from sim.scenario import Scenario

    if fault and arm != "adaptive":
        raise InputError("--fault applies only to --arm adaptive")
    corridor = load_corridor(corridor_file)
    if (spat or priority) and arm != "adaptive":
        raise InputError(f"{'--spat' if spat else '--priority'} applies only to --arm adaptive")
    if buses and corridor.sumo:
        raise InputError(f"--buses: {corridor_file} is an imported SUMO scenario, which has its own vehicles")
    if priority and not buses:
        raise InputError("--priority needs --buses, such as --buses 5")
    if scheme and arm != "adaptive":
        raise InputError("--scheme applies only to --arm adaptive")
    if detectors == "both" and not corridor.assumed_loops():
        raise InputError(
            f"--detectors both: {corridor_file} marks no loop as assumed, so there is nothing to compare"
        )
    community = read_secret(str(community_file), Path()) if community_file else "public"
    spec = RunSpec(
        scenario=Scenario(
            corridor=corridor,
            demand=demand,
            conditions=conditions,
            minutes=minutes,
            warmup_minutes=bench.warmup_minutes(corridor, warmup_minutes),
            bus_minutes=buses,
        ),
        arm=arm,
        tuning=load_tuning(tuning_file),
        emulator=load_options(emulator_file),
        hardware=tuple(_hardware(text, community) for text in hardware or ()),
        event_folder=str(out / "events") if event_logs else None,
        detectors="as-built" if detectors == "as-built" else "with-loops",
        penetration=penetration,
        delivery=delivery,
        transport=transport,
        fault=fault,
        spat=spat,
        priority=priority,
    ).with_scheme(scheme)
    if spec.tuning.omit_arrows and not spec.holds:
        warn(["omit_arrows has no effect without holds: every called arrow is served"])
    for each in spec.hardware:
        corridor.signal(each.signal)
    numbers = whole_numbers(seeds, "--seeds")
    with progress_bar("Simulating") as progress:
        summary = compare(spec, numbers, out, progress, jobs, as_built_too=detectors == "both")
    bench.print_summary(summary, out)


def _hardware(text: str, community: str) -> "Hardware":
    from sim.bench.spec import Hardware

    signal, _, address = text.partition("=")
    host, _, port = address.rpartition(":")
    if not (signal.isdecimal() and host and port.isdecimal() and 0 < int(port) < 65_536):
        raise InputError(f"--hardware: {text!r} is not of the form 114=127.0.0.1:161")
    return Hardware(int(signal), host.strip("[]"), int(port), community)


def register(app: typer.Typer, sim: typer.Typer) -> None:
    sim.command()(run)
