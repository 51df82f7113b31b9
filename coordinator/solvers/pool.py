"""A process pool in which one job cannot harm another.

The standard library's pool cannot end a job that hangs, and one crash fails all of its jobs. Here each worker
has a socket of its own, and a job that runs long gives up its place in the pool to a new worker.
"""

import asyncio
import contextlib
import os
import pickle
import signal
import socket
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

from coordinator.solvers import Job, Result, SolveError
from coordinator.solvers.worker import LENGTH, frame

SLOW_S = 0.5  # the longest that one job keeps another waiting
MAX_SLOW_JOBS = 8  # beyond the pool's size; it bounds the memory in an overload
WARM_UP_TIMEOUT_S = 600.0
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class _Channel(NamedTuple):
    reader: asyncio.StreamReader
    writer: asyncio.StreamWriter

    async def call(
        self, function: Callable[..., Any], arguments: tuple[object, ...], timeout_s: float
    ) -> Any:
        # A second later than the caller's own limit, so that the caller can tell a timeout from a crash.
        self.writer.write(frame((function, arguments, timeout_s + 1)))
        try:
            (length,) = LENGTH.unpack(await self.reader.readexactly(LENGTH.size))
            succeeded, outcome = pickle.loads(await self.reader.readexactly(length))
        except (asyncio.IncompleteReadError, ConnectionError):
            raise SolveError("the worker process died") from None
        if not succeeded:
            raise SolveError(outcome)
        return outcome


class _Template(NamedTuple):
    process: asyncio.subprocess.Process
    control: socket.socket

    async def end(self) -> None:
        self.control.close()
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(self.process.pid, signal.SIGKILL)
        await self.process.wait()


class ProcessPool:
    def __init__(self, workers: int, warm_up: Callable[[], object]) -> None:
        self.workers = workers
        self._warm_up = warm_up
        self._places = asyncio.Semaphore(workers)
        self._processes = asyncio.Semaphore(workers + MAX_SLOW_JOBS)
        self._idle: list[_Channel] = []
        self._template: asyncio.Task[_Template] | None = None

    async def start(self) -> None:
        self._idle = [await self._fork() for _ in range(self.workers)]

    async def close(self) -> None:
        while self._idle:
            self._idle.pop().writer.close()
        starting, self._template = self._template, None
        if starting is not None:
            starting.cancel()
            (template,) = await asyncio.gather(starting, return_exceptions=True)
            if isinstance(template, _Template):
                await template.end()

    async def run(self, function: Callable[[Job], Result], job: Job, timeout_s: float) -> Result:
        """The time limit includes the wait for a worker."""
        loop = asyncio.get_running_loop()
        deadline_s = loop.time() + timeout_s
        try:
            async with asyncio.timeout_at(deadline_s), self._processes, contextlib.AsyncExitStack() as stack:
                place = stack.enter_context(contextlib.ExitStack())
                await self._places.acquire()
                place.callback(self._places.release)
                stack.callback(loop.call_later(SLOW_S, place.close).cancel)
                result: Result = await self._call(function, job, max(deadline_s - loop.time(), 0))
                return result
        except TimeoutError:
            raise SolveError(f"no result within {timeout_s:.1f} s") from None
        except OSError as error:
            raise SolveError(f"cannot start a worker: {error}") from error

    async def _call(self, function: Callable[..., Any], job: object, timeout_s: float) -> Any:
        while self._idle and self._idle[-1].reader.at_eof():
            self._idle.pop().writer.close()
        worker = self._idle.pop() if self._idle else await self._fork()
        keep = False
        try:
            result = await worker.call(function, (job,), timeout_s)
            keep = len(self._idle) < self.workers
            return result
        finally:
            if keep:
                self._idle.append(worker)
            else:
                worker.writer.transport.abort()

    async def _fork(self) -> _Channel:
        task = self._template
        if task is None or (
            task.done() and (task.exception() or task.result().process.returncode is not None)
        ):
            if task is not None and not task.exception():
                task.result().control.close()
            task = self._template = asyncio.create_task(self._start_template())
        template = await asyncio.shield(task)  # A job may give up; the warm-up goes on for the next.
        ours, theirs = socket.socketpair()
        with theirs, contextlib.ExitStack() as on_failure:
            on_failure.enter_context(ours)
            socket.send_fds(template.control, [b"f"], [theirs.fileno()])
            on_failure.pop_all()
        return _Channel(*await asyncio.open_unix_connection(sock=ours))

    async def _start_template(self) -> _Template:
        ours, theirs = socket.socketpair()
        with theirs:
            process = await asyncio.create_subprocess_exec(
                *(sys.executable, "-P", "-c", "from coordinator.solvers.worker import main; main()"),
                str(theirs.fileno()),
                stdin=asyncio.subprocess.DEVNULL,
                pass_fds=[theirs.fileno()],
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": os.pathsep.join(sys.path)},
                start_new_session=True,
            )
        template = _Template(process, ours)
        try:
            channel = _Channel(*await asyncio.open_unix_connection(sock=ours.dup()))
            with contextlib.closing(channel.writer):
                await channel.call(self._warm_up, (), WARM_UP_TIMEOUT_S)
        except BaseException:
            await template.end()
            raise
        return template
