"""What an edge agent keeps across a restart."""

import shutil
from pathlib import Path
from typing import Protocol

from corridor.text import write_atomic


class Store(Protocol):
    def load(self, name: str) -> bytes | None: ...

    def save(self, name: str, data: bytes) -> None: ...

    def place(self, name: str) -> str:
        """Where the item is, for a message."""

    def free_bytes(self) -> int | None:
        """None if that is unknown."""


class MemoryStore:
    """Outlives an agent but not its process, which is enough on the bench."""

    def __init__(self) -> None:
        self._items: dict[str, bytes] = {}

    def load(self, name: str) -> bytes | None:
        return self._items.get(name)

    def save(self, name: str, data: bytes) -> None:
        self._items[name] = data

    def place(self, name: str) -> str:
        return name

    def free_bytes(self) -> int | None:
        return None


class FileStore:
    """A file for each item. A kill or a power cut during `save` leaves the old content or the new."""

    def __init__(self, directory: Path) -> None:
        directory.mkdir(parents=True, exist_ok=True)
        self._directory = directory

    def load(self, name: str) -> bytes | None:
        try:
            return (self._directory / name).read_bytes()
        except FileNotFoundError:
            return None

    def save(self, name: str, data: bytes) -> None:
        write_atomic(self._directory / name, data)

    def place(self, name: str) -> str:
        return str(self._directory / name)

    def free_bytes(self) -> int | None:
        try:
            return shutil.disk_usage(self._directory).free
        except OSError:
            return None
