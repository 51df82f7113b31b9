"""Many runs at once, each in a fresh process, because libsumo carries state from one run to the next."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from multiprocessing.connection import Connection
from pathlib import Path

from corridor.errors import InputError
from sim.bench.cache import RunCache, code_version
from sim.bench.result import RunResult
from sim.bench.spec import RunSpec

CLUSTER_TIMEOUT_S = 15

Progress = Callable[[float], None]  # called with the share done, from 0 to 1


class RunError(Exception):
    """A run ended without a result."""


def run_many(
    specs: Sequence[RunSpec],
    cache: Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Progress = lambda _: None,
) -> list[RunResult]:
    """The result of each spec. Runs start in the order given; equal specs run once.

    With `scheduler` they run on that Dask cluster, else `jobs` at a time here (by default one per core).
    """
    store = RunCache(cache) if cache else None
    keys = [spec.key() for spec in specs]
    distinct = dict(zip(keys, specs, strict=True))
    results = {key: found for key, spec in distinct.items() if store and (found := store.get(spec))}
    waiting = {key: spec for key, spec in distinct.items() if key not in results}
    shares = {key: float(key in results) for key in distinct}
    stopping = threading.Event()

    def watch(key: str) -> Progress:
        def report(share: float) -> None:
            if stopping.is_set():
                raise RunError("stopped")
            shares[key] = share
            progress(sum(shares.values()) / len(shares))

        return report

    progress(len(results) / max(len(distinct), 1))
    with _cluster(scheduler) if scheduler and waiting else job_threads(jobs) as executor:
        try:
            futures = {
                executor.submit(_run_on_worker, spec, code_version(spec))
                if scheduler
                else executor.submit(run_apart, spec, watch(key)): key
                for key, spec in waiting.items()
            }
            for future in as_completed(futures):
                key = futures[future]
                results[key] = future.result()
                if store:
                    store.put(waiting[key], results[key])
                watch(key)(1.0)
        finally:
            stopping.set()
    return [results[key] for key in keys]


def run_apart(spec: RunSpec, progress: Progress = lambda _: None) -> RunResult:
    """One run in a fresh process, forked from a server that has the bench imported and the model compiled."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["sim.bench.preload"])
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(spec, theirs), daemon=True)
    with theirs:
        process.start()
    try:
        while isinstance(message := ours.recv(), float):
            progress(message)
    except EOFError:
        process.join()
        raise RunError(f"{spec}: the process ended with status {process.exitcode}") from None
    finally:
        ours.close()  # A run that is still going finds the pipe broken, and tidies up.
        process.join()
    if isinstance(message, RunResult):
        return message
    raise message


def _child(spec: RunSpec, parent: "Connection[object, object]") -> None:
    from sim.bench.loop import run

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    outcome: RunResult | Exception
    try:
        outcome = run(spec, parent.send)
    except InputError as error:
        outcome = error
    except Exception:
        outcome = RunError(f"{spec}:\n{traceback.format_exc()}")
    try:
        parent.send(outcome)
    except BrokenPipeError:
        sys.exit(1)


def _run_on_worker(spec: RunSpec, version: str) -> RunResult:
    if code_version(spec) != version:
        raise InputError("--scheduler: a Dask worker has another version of tscs or its libraries")
    # Dask starts its workers as daemons, which multiprocessing does not allow to have children.
    multiprocessing.current_process().daemon = False
    return run_apart(spec)


@contextlib.contextmanager
def job_threads(jobs: int | None) -> Iterator[Executor]:
    """Each thread only waits for its run's process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    executor = ThreadPoolExecutor(jobs or cores)
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


@contextlib.contextmanager
def _cluster(scheduler: str) -> Iterator[Executor]:
    from distributed import Client

    try:
        client = Client(scheduler, timeout=CLUSTER_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {scheduler}: {error}") from error
    with client:
        yield client.get_executor(pure=False)
