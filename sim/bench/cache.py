"""Finished runs on disk, so that a study resumes and a baseline is computed once."""

import functools
import hashlib
import importlib.metadata
import os
from pathlib import Path

import msgspec

from sim.bench.result import RunResult
from sim.bench.spec import RunSpec
from sim.imported.config import read_xml
from sim.options import FAULTS_OF_BOTH_ARMS, Arm

_ROOT = Path(__file__).resolve().parents[2]
_LIBRARIES = ("libsumo", "numpy", "numba")
# What decides any run. The corridor itself is part of a run's key, so the code that read it is not here.
_STREET = (
    *(f"corridor/{name}.py" for name in ("arterial", "checks", "geometry", "model", "network", "plan")),
    *(f"sim/bench/{name}.py" for name in ("cabinet", "failures", "loop", "observers", "result")),
    *(f"sim/{name}.py" for name in ("conditions", "safety", "scenario", "wiring")),
    *("protocols/ntcip/objects.py", "sim/emulator", "sim/imported", "sim/traffic"),
)
_SYSTEM = (
    *(
        "coordinator/optimizer",
        "coordinator/stages",
        "corridor",
        "edge_agent",
        "protocols",
        "sim/roadside.py",
    ),
    *(f"sim/bench/{name}.py" for name in ("broadcasts", "bus", "cable", "system")),
)
_ARM_SOURCES: dict[Arm, tuple[str, ...]] = {
    "baseline": (),
    "adaptive": _SYSTEM,
    "retimed": ("coordinator/optimizer", "corridor"),
    "webster": ("sim/comparators",),
    "nema": ("sim/comparators",),
    "free": ("sim/comparators",),
    "greedy": ("sim/comparators",),
    "sumo": ("sim/comparators",),
    "sumo-actuated": ("sim/comparators",),
    "sumo-free": ("sim/comparators",),
    "max-pressure": ("sim/comparators", *_SYSTEM),
    "max-pressure-estimated": ("sim/comparators", *_SYSTEM),
}


def code_version(spec: RunSpec) -> str:
    """A digest of the code that a run executes. An edit to the edge or the coordinator leaves baselines valid."""
    own = () if spec.plans else _ARM_SOURCES[spec.arm]
    faulted = spec.fault and (spec.arm == "adaptive" or spec.fault in FAULTS_OF_BOTH_ARMS)
    return _scenario_digest(spec) + _digest((*_STREET, *own, *(("sim/bench/faults.py",) if faulted else ())))


def _scenario_digest(spec: RunSpec) -> str:
    """Of an imported scenario's configuration and the files that it names, which may change after the import."""
    source = spec.scenario.corridor.sumo
    if source is None or not (config := Path(source.config)).is_file():
        return ""
    digest = hashlib.sha256(config.read_bytes())
    for element in read_xml(config).iter():
        for name in ",".join([*element.attrib.values(), element.text or ""]).split(","):
            if name.strip().endswith((".xml", ".gz")) and (file := config.parent / name.strip()).is_file():
                digest.update(file.read_bytes())
    return digest.hexdigest()[:8]


@functools.cache
def _digest(sources: tuple[str, ...]) -> str:
    digest = hashlib.sha256()
    for library in _LIBRARIES:
        digest.update(importlib.metadata.version(library).encode())
    for source in sources:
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
        return self._directory / f"{spec.key()}-{code_version(spec)}.json"
