"""The corridor file."""

from pathlib import Path

from msgspec import structs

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
    if corridor.sumo:
        config = str(Path(path).absolute().parent / corridor.sumo.config)
        return structs.replace(corridor, sumo=structs.replace(corridor.sumo, config=config))
    return corridor


def save_corridor(corridor: Corridor, path: Path) -> None:
    folder = Path(path).absolute().parent
    if corridor.sumo and (config := Path(corridor.sumo.config)).is_relative_to(folder):
        # A scenario beside or below the file can be moved with it.
        near = structs.replace(corridor.sumo, config=config.relative_to(folder).as_posix())
        corridor = structs.replace(corridor, sumo=near)
    write_atomic(Path(path), dump_toml(corridor))


def example_corridor() -> Corridor:
    """Four invented signals."""
    return load_corridor(EXAMPLE_FILE)
