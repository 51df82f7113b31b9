"""Everything that decides the outcome of one run."""

import hashlib
from collections.abc import Iterable

import msgspec
from msgspec import Struct, structs

from coordinator.optimizer.tuning import Tuning
from sim.emulator import EmulatorOptions
from sim.options import DEFAULT_DELIVERY, DEFAULT_PENETRATION, ActiveDelivery, Arm, Fault, Transport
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
    emulator: EmulatorOptions = EmulatorOptions()
    hardware: tuple[Hardware, ...] = ()  # with any, the run starts now and keeps to the wall clock
    record: bool = False  # keep trajectories, greens and queues for a report
    event_folder: str | None = None  # for the emulators' high-resolution logs
    # The rest matters to the adaptive arm alone.
    penetration: float = DEFAULT_PENETRATION
    delivery: ActiveDelivery = DEFAULT_DELIVERY
    transport: Transport = "memory"
    fault: Fault | None = None

    def on_seeds(self, seeds: Iterable[int]) -> list["RunSpec"]:
        """One for each seed. The first is recorded, for the report."""
        return [
            structs.replace(self, scenario=structs.replace(self.scenario, seed=seed), record=place == 0)
            for place, seed in enumerate(dict.fromkeys(seeds))
        ]

    def baseline(self) -> "RunSpec":
        return structs.replace(self, arm="baseline", transport="memory")

    def key(self) -> str:
        """Equal for two specs that differ only in what their arm ignores."""
        spec = self
        if self.arm != "adaptive":
            spec = structs.replace(
                self,
                tuning=self.tuning if self.arm == "retimed" else Tuning(),
                penetration=0.0,
                delivery="pattern",
                transport="memory",
                fault=None,
            )
        return hashlib.sha256(msgspec.json.encode(spec)).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.key())  # A plan holds a dict, so the fields themselves have no hash.

    def __str__(self) -> str:
        scenario = self.scenario
        arm = f"adaptive at {self.penetration:.0%}" if self.arm == "adaptive" else self.arm
        return f"{scenario.corridor.id}, {scenario.demand}, seed {scenario.seed}, {arm}"
