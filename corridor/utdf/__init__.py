"""Synchro's UTDF (combined CSV, version 8): finding corridors in a file, importing one, writing plans back."""

from corridor.utdf.export import with_plans
from corridor.utdf.finder import find_corridors
from corridor.utdf.importer import import_corridor, import_network
from corridor.utdf.tables import read_utdf

__all__ = ["find_corridors", "import_corridor", "import_network", "read_utdf", "with_plans"]
