"""Solves on a Dask cluster.

Each Dask worker passes its jobs to a process pool of its own. Dask cannot end a task that hangs, and it would
try a task that crashes on one worker after another, with all the jobs that share them.
"""

import asyncio
import contextlib
import math
import time
import uuid
from collections.abc import Callable
from typing import Any

import distributed

from coordinator.solvers import Job, Result, SolveError
from coordinator.solvers.pool import WARM_UP_TIMEOUT_S, ProcessPool
from corridor.errors import InputError

CONNECT_TIMEOUT_S = 10.0
_RECOUNT_S = 30.0  # Workers come and go.
_PLUGIN = "tscs-pool"


class _PoolPlugin(distributed.WorkerPlugin):  # type: ignore[misc]
    """Dask also sets it up on a worker that joins later, before that worker takes a task."""

    name = _PLUGIN
    idempotent = True  # Coordinators may share a cluster.

    def __init__(self, warm_up: Callable[[], object]) -> None:
        self._warm_up = warm_up

    async def setup(self, worker: Any) -> None:
        self.pool = ProcessPool(worker.state.nthreads, self._warm_up)
        await self.pool.start()

    async def teardown(self, worker: Any) -> None:
        await self.pool.close()


async def _run_on_worker(function: Callable[[Any], object], job: object, timeout_s: float) -> object:
    try:
        return await distributed.get_worker().plugins[_PLUGIN].pool.run(function, job, timeout_s)
    except SolveError as error:
        return error


class DaskCluster:
    def __init__(self, scheduler: str, warm_up: Callable[[], object]) -> None:
        self.workers = 0
        self._counted_s = -math.inf
        self._scheduler = scheduler
        self._warm_up = warm_up
        self._client: Any = None
        self._prepared: object = None  # the connection over which the pools were last set up
        self._connecting = asyncio.Lock()

    async def start(self) -> None:
        try:
            async with asyncio.timeout(WARM_UP_TIMEOUT_S):
                await self._connected()
        except (OSError, ValueError, ImportError, SolveError) as error:
            raise InputError(f"cannot use the Dask scheduler at {self._scheduler}: {error}") from error

    async def close(self) -> None:
        client, self._client = self._client, None
        if client is not None:
            with contextlib.suppress(OSError):
                async with asyncio.timeout(CONNECT_TIMEOUT_S):
                    await client.close(timeout=2)

    async def run(self, function: Callable[[Job], Result], job: Job, timeout_s: float) -> Result:
        try:
            async with asyncio.timeout(timeout_s):
                client = await self._connected()
                key = f"tscs-solve-{uuid.uuid4().hex}"
                future = client.submit(_run_on_worker, function, job, timeout_s, key=key)
                try:
                    outcome: Result | SolveError = await future
                finally:
                    future.release()
        except TimeoutError:
            raise SolveError(f"no result within {timeout_s:.1f} s") from None
        except Exception as error:  # Dask has no base class for a lost worker, scheduler or task.
            raise SolveError(f"Dask: {error!r}") from error
        if isinstance(outcome, SolveError):
            raise outcome
        return outcome

    async def _connected(self) -> Any:
        """A new client after any loss of the scheduler, which may have restarted and forgotten the pools."""
        async with self._connecting:
            if self._client is None or self._client.status != "running":
                await self.close()
                self._client = distributed.Client(
                    self._scheduler, asynchronous=True, set_as_default=False, timeout=CONNECT_TIMEOUT_S
                )
                self._prepared = None
            await self._client
            if self._prepared is not self._client.scheduler_comm:
                await self._client.register_plugin(_PoolPlugin(self._warm_up))
                self._prepared = self._client.scheduler_comm
            if time.monotonic() - self._counted_s > _RECOUNT_S:
                self.workers = sum((await self._client.nthreads()).values())
                self._counted_s = time.monotonic()
            return self._client
