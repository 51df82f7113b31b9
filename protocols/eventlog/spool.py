"""Records that come in any order, kept in a temporary file and given back hour by hour."""

import tempfile
from collections.abc import Iterable, Iterator
from itertools import groupby
from typing import Any

import numpy as np
from numpy.typing import NDArray

from corridor.errors import InputError
from protocols.eventlog.stamps import HOUR_MS

BATCH = 250_000  # records to add at once
MAX_PIECES = 1_000_000

Records = NDArray[Any]  # structured, with the field `time_ms`


class Spool:
    """Each batch is written grouped by hour. Memory holds only where each of those pieces lies."""

    def __init__(self, name: str, dtype: np.dtype[Any]) -> None:
        self._name, self._dtype = name, dtype
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # `close` ends it.
        self._pieces: list[NDArray[np.int64]] = []  # rows of hour, first record and count
        self._piece_count = 0
        self.count = 0

    def close(self) -> None:
        self._file.close()

    def add(self, records: Records) -> None:
        hours = records["time_ms"] // HOUR_MS
        order = np.argsort(hours, kind="stable")
        distinct, firsts, counts = np.unique(hours[order], return_index=True, return_counts=True)
        self._pieces.append(np.column_stack((distinct, firsts + self.count, counts)))
        self._piece_count += len(distinct)
        if self._piece_count > MAX_PIECES:
            raise InputError(
                f"{self._name}: its times are scattered over too many hours; sort it, or cut it up"
            )
        try:
            self._file.write(records[order].tobytes())
            self._file.flush()
        except OSError as error:
            raise InputError(
                f"{tempfile.gettempdir()}: {error.strerror}; set TMPDIR to a folder with more room"
            ) from error
        self.count += len(records)

    def hours(self) -> Iterator[Iterator[Records]]:
        """For each hour that has records, in order, its pieces. Within an hour, records stay as they came."""
        pieces = np.concatenate(self._pieces) if self._pieces else np.empty((0, 3), np.int64)
        for _, own in groupby(pieces[np.argsort(pieces[:, 0], kind="stable")], key=lambda piece: piece[0]):
            yield self._read(own)

    def _read(self, pieces: Iterable[NDArray[np.int64]]) -> Iterator[Records]:
        for _, first, count in pieces:
            self._file.seek(first * self._dtype.itemsize)
            yield np.frombuffer(self._file.read(count * self._dtype.itemsize), self._dtype)
