"""The corridor file."""

from pathlib import Path

from corridor.checks import corridor_faults
from corridor.errors import InputError
from corridor.model import NETWORK_FORMAT, Corridor
from corridor.text import write_atomic
from corridor.tomlfile import dump_toml, load_toml

EXAMPLE_FILE = Path(__file__).with_name("example.toml")
_FAULTS_SHOWN = 10


def load_corridor(path: Path) -> Corridor:
    """Read and check a corridor file. Raises InputError."""
    corridor = load_toml(Path(path), Corridor, NETWORK_FORMAT)
    if faults := list(corridor_faults(corridor)):
        more = [f"and {len(faults) - _FAULTS_SHOWN} more"] if len(faults) > _FAULTS_SHOWN else []
        raise InputError("\n".join(f"{path}: {fault}" for fault in faults[:_FAULTS_SHOWN] + more))
    return corridor


def save_corridor(corridor: Corridor, path: Path) -> None:
    write_atomic(Path(path), dump_toml(corridor))


def example_corridor() -> Corridor:
    """Four invented signals."""
    return load_corridor(EXAMPLE_FILE)
