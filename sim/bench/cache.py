"""Finished runs on disk, so that a study resumes and a baseline is computed once."""

import functools
import hashlib
import importlib.metadata
import os
from pathlib import Path

import msgspec

from sim.bench.result import RunResult
from sim.bench.spec import RunSpec
from sim.options import Arm

_ROOT = Path(__file__).resolve().parents[2]
_LIBRARIES = ("libsumo", "numpy", "numba")
_STREET = ("corridor", "protocols/ntcip", "sim/bench", "sim/emulator", "sim/traffic")
_STREET_MODULES = ("sim/options.py", "sim/safety.py", "sim/scenario.py", "sim/wiring.py")
_ARM_SOURCES: dict[Arm, tuple[str, ...]] = {
    "baseline": (),
    "adaptive": ("coordinator", "edge_agent", "protocols", "sim/faults.py", "sim/roadside.py"),
    "retimed": ("coordinator", "sim/comparators"),
    "webster": ("sim/comparators",),
    "nema": ("sim/comparators",),
    "free": ("sim/comparators",),
    "max-pressure": ("sim/comparators",),
}


@functools.cache
def code_version(arm: Arm) -> str:
    """A digest of the code that an arm runs. An edit to the optimizer leaves baselines valid."""
    digest = hashlib.sha256()
    for library in _LIBRARIES:
        digest.update(importlib.metadata.version(library).encode())
    for source in (*_STREET, *_STREET_MODULES, *_ARM_SOURCES[arm]):
        path = _ROOT / source
        for file in sorted(path.rglob("*.py")) if path.is_dir() else [path]:
            digest.update(file.read_bytes())
    return digest.hexdigest()[:16]


class RunCache:
    """An entry's name holds the version of the code that wrote it, so other versions never read it."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._directory = directory

    def get(self, spec: RunSpec) -> RunResult | None:
        try:
            return msgspec.json.decode(self._path(spec).read_bytes(), type=RunResult)
        except (FileNotFoundError, msgspec.DecodeError, UnicodeDecodeError):
            return None

    def put(self, spec: RunSpec, result: RunResult) -> None:
        path = self._path(spec)
        unfinished = path.with_suffix(f".{os.getpid()}.part")
        unfinished.write_bytes(msgspec.json.encode(result))
        unfinished.replace(path)

    def _path(self, spec: RunSpec) -> Path:
        return self._directory / f"{spec.key()}-{code_version(spec.arm)}.json"
