"""Everything that decides the outcome of one run."""

import hashlib
from collections.abc import Iterable

import msgspec
from msgspec import Struct, structs

from coordinator.optimizer.tuning import Tuning
from corridor.model import Corridor, as_built
from corridor.plan import Plan
from protocols.messages import Delivery, Scheme
from sim.bench.failures import DetectorFailure
from sim.emulator import EmulatorOptions
from sim.options import (
    DEFAULT_DELIVERY,
    DEFAULT_PENETRATION,
    FAULTS_OF_BOTH_ARMS,
    ActiveDelivery,
    Arm,
    Detection,
    Fault,
    Transport,
)
from sim.scenario import Scenario


class Hardware(Struct, frozen=True):
    """A controller at an SNMP address, in place of one signal's emulator."""

    signal: int
    host: str
    port: int
    community: str = "public"


class RunSpec(Struct, frozen=True, kw_only=True):
    scenario: Scenario
    arm: Arm = "adaptive"
    tuning: Tuning = Tuning()  # for the adaptive and retimed arms
    plans: tuple[Plan, ...] = ()  # for the retimed arm, one for each signal, in place of the optimizer's
    emulator: EmulatorOptions = EmulatorOptions()
    hardware: tuple[Hardware, ...] = ()  # with any, the run starts now and keeps to the wall clock
    failures: tuple[DetectorFailure, ...] = ()
    record: bool = False  # keep trajectories, greens and queues for a report
    event_folder: str | None = None  # for the emulators' high-resolution logs
    # The rest matters only to an arm that has edges.
    detectors: Detection = "with-loops"
    penetration: float = DEFAULT_PENETRATION
    delivery: ActiveDelivery = DEFAULT_DELIVERY
    holds: bool = False  # edges hold greens, on controllers that drop a hold when it is not renewed
    transport: Transport = "memory"
    fault: Fault | None = None
    spat: bool = False  # edges broadcast SPaT, and it is checked
    priority: bool = False  # buses ask for priority on the arterial

    @property
    def has_edges(self) -> bool:
        return self.arm in ("adaptive", "max-pressure-estimated")

    @property
    def edge_delivery(self) -> Delivery:
        if self.arm == "max-pressure-estimated":
            return "shadow"
        return "pattern" if self.tuning.chosen_scheme == "pattern" else self.delivery

    @property
    def scheme(self) -> Scheme:
        """The one that runs: an edge that may write only patterns can follow no other."""
        return "pattern" if self.edge_delivery == "pattern" else self.tuning.chosen_scheme

    @property
    def assumed_loops(self) -> int:
        """How many of them the result depends on."""
        return (
            self.scenario.corridor.assumed_loops() if self.has_edges and self.detectors == "with-loops" else 0
        )

    def told(self) -> Corridor:
        """The system's copy of the file. Assumed loops only count, so as built it need only not know of them."""
        corridor = self.scenario.told()
        real = {each.signal for each in self.hardware}
        signals = tuple(  # Where the file does not say, we know what the emulator does.
            structs.replace(each, backup_prevention=not self.emulator.backs_up)
            if each.backup_prevention is None and each.id not in real
            else each
            for each in corridor.signals
        )
        corridor = structs.replace(corridor, signals=signals)
        return as_built(corridor) if self.detectors == "as-built" else corridor

    def with_scheme(self, scheme: Scheme | None) -> "RunSpec":
        return structs.replace(self, tuning=structs.replace(self.tuning, scheme=scheme)) if scheme else self

    def on_seeds(self, seeds: Iterable[int]) -> list["RunSpec"]:
        """One for each seed. The first is recorded, for the report."""
        return [
            structs.replace(self, scenario=structs.replace(self.scenario, seed=seed), record=place == 0)
            for place, seed in enumerate(dict.fromkeys(seeds))
        ]

    def baseline(self) -> "RunSpec":
        return structs.replace(self, arm="baseline", transport="memory", plans=())

    def key(self) -> str:
        """Equal for two specs that differ only in what their arm ignores."""
        spec = self
        if not self.has_edges:
            spec = structs.replace(
                self,
                tuning=self.tuning if self.arm == "retimed" and not self.plans else Tuning(),
                detectors="with-loops",
                penetration=0.0,
                delivery="pattern",
                holds=False,
                spat=False,
                priority=False,
                transport="memory",
                fault=self.fault if self.fault in FAULTS_OF_BOTH_ARMS else None,
            )
        return hashlib.sha256(msgspec.json.encode(spec)).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.key())  # A plan holds a dict, so the fields themselves have no hash.

    def __str__(self) -> str:
        scenario = self.scenario
        arm = f"{self.scheme} at {self.penetration:.0%}" if self.arm == "adaptive" else self.arm
        return f"{scenario.corridor.id}, {scenario.demand}, seed {scenario.seed}, {arm}"
