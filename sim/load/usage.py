"""The processor time and memory of a load trial's parts."""

import contextlib
import time

import psutil

PARTS = ("coordinator", "solvers", "broker", "edges")


class Usage:
    """The edges are this process. Memory counts shared pages once."""

    def __init__(self, coordinator_pid: int) -> None:
        self.peak_mb = dict.fromkeys(("coordinator", "broker", "both"), 0.0)  # the first with its solvers
        self._coordinator = psutil.Process(coordinator_pid)
        self._brokers_s: dict[int, float] = {}  # by process, as a restart makes a new one
        self._samples: list[tuple[float, dict[str, float]]] = []

    def sample(self, broker_pid: int | None) -> None:
        cpu_s = dict.fromkeys(PARTS, 0.0)
        memory_mb = dict.fromkeys(self.peak_mb, 0.0)
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in (self._coordinator, *self._coordinator.children(recursive=True)):
                with contextlib.suppress(psutil.NoSuchProcess):
                    # With the time of its children that have ended: a solver that ran long is replaced.
                    part = "coordinator" if process is self._coordinator else "solvers"
                    cpu_s[part] += sum(process.cpu_times()[:4])
                    memory_mb["coordinator"] += process.memory_full_info().pss / 1e6
        with contextlib.suppress(psutil.NoSuchProcess):
            if broker_pid is not None:
                broker = psutil.Process(broker_pid)
                self._brokers_s[broker_pid] = sum(broker.cpu_times()[:2])
                memory_mb["broker"] = broker.memory_full_info().pss / 1e6
        cpu_s.update(broker=sum(self._brokers_s.values()), edges=time.process_time())
        memory_mb["both"] = sum(memory_mb.values())
        self.peak_mb = {name: max(most, memory_mb[name]) for name, most in self.peak_mb.items()}
        self._samples.append((time.monotonic(), cpu_s))

    def cores(self, from_s: float) -> dict[str, float]:
        """The mean of each part, from the last sample up to that instant of the monotonic clock."""
        first_s, first = next((each for each in self._samples[-2::-1] if each[0] <= from_s), self._samples[0])
        last_s, last = self._samples[-1]
        return {part: round(max(last[part] - first[part], 0.0) / (last_s - first_s), 3) for part in PARTS}
