"""Everything that decides the outcome of one run."""

import hashlib

import msgspec
from msgspec import Struct

from coordinator.tuning import Tuning
from sim.options import DEFAULT_DELIVERY, DEFAULT_PENETRATION, ActiveDelivery, Arm, Transport
from sim.scenario import Scenario


class RunSpec(Struct, frozen=True, kw_only=True):
    scenario: Scenario
    arm: Arm = "adaptive"
    tuning: Tuning = Tuning()  # for the adaptive and retimed arms
    record: bool = False  # keep trajectories, greens and queues for a report
    # The rest matters to the adaptive arm alone.
    penetration: float = DEFAULT_PENETRATION
    delivery: ActiveDelivery = DEFAULT_DELIVERY
    transport: Transport = "memory"
    fault: str | None = None

    def baseline(self) -> "RunSpec":
        """The run to compare this one with: the same arrivals under the file's plan."""
        return RunSpec(scenario=self.scenario, arm="baseline", record=self.record)

    def key(self) -> str:
        """Equal for two specs that differ only in what their arm ignores."""
        spec = self
        if self.arm != "adaptive":
            tuning = self.tuning if self.arm == "retimed" else Tuning()
            spec = RunSpec(scenario=self.scenario, arm=self.arm, tuning=tuning, record=self.record)
        return hashlib.sha256(msgspec.json.encode(spec, order="deterministic")).hexdigest()[:32]

    def __hash__(self) -> int:
        return hash(self.key())  # A plan holds a dict, so the fields themselves have no hash.

    def __str__(self) -> str:
        scenario = self.scenario
        arm = f"adaptive at {self.penetration:.0%}" if self.arm == "adaptive" else self.arm
        return f"{scenario.corridor.id}, {scenario.demand}, seed {scenario.seed}, {arm}"
