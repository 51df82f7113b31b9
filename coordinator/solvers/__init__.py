"""Where solves run: in processes on this machine, or in processes on the machines of a Dask cluster."""

from collections.abc import Callable
from typing import Protocol, TypeVar

__all__ = ["SolveError", "Solver"]

Job = TypeVar("Job")
Result = TypeVar("Result")


class SolveError(Exception):
    """A solve raised, crashed or ran out of time. The solver is still fit for use."""


class Solver(Protocol):
    workers: int  # how many solves it runs at once

    async def start(self) -> None:
        """Returns once the workers are warm."""

    async def run(self, function: Callable[[Job], Result], job: Job, timeout_s: float) -> Result: ...

    async def close(self) -> None: ...
