"""Recording everything that the estimator is told, and playing it back.

A recording is a folder of numbered files. Each is the magic bytes and a format version, then MessagePack
entries, each behind its length. The first entry is a header that holds all that is needed to replay the file.
"""

import functools
import struct
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO, NamedTuple

import msgspec
from msgspec import Struct

from corridor.errors import InputError
from corridor.model import Corridor
from edge_agent.observations import ControllerSample
from edge_agent.sensing import SensingSettings, TrafficEstimator
from edge_agent.sensing.forecast import Greens
from edge_agent.settings import RecordingSettings
from protocols.messages import Discharge, Forecast, GroupForecast

FORMAT_VERSION = 1
SUFFIX = ".rec"
_MAGIC = b"TSCSREC\n"
_NUMBER = struct.Struct(">I")
_FRAME = struct.Struct(">II")  # length, CRC-32
_MAX_ENTRY_BYTES = 16 * 2**20
_LOG_ADVICE = "an event log needs --corridor or --detectors"
_FILES = 8  # the oldest is deleted to make room, so at least seven eighths of the limit is kept


class _Entry(Struct, array_like=True):
    pass


class _Header(_Entry, tag=0):
    corridor: Corridor
    signal: int
    settings: SensingSettings
    part: int  # 0: the estimator was new; otherwise it goes on from the part before
    learned: bytes
    version: int = 0  # of the estimator that ran


class _Datagram(_Entry, tag=1):
    data: bytes
    received_s: float


class _Sample(_Entry, tag=2):
    sample: ControllerSample


class _Upstream(_Entry, tag=3):
    discharge: Discharge
    now_s: float


class _Advance(_Entry, tag=4):
    now_s: float


class _Restore(_Entry, tag=5):
    learned: bytes


class _Forecast(_Entry, tag=6):
    now_s: float
    greens: dict[int, list[tuple[float, float]]]
    horizon_s: int
    checksum: int  # of what it gave


_Input = _Datagram | _Sample | _Upstream | _Advance | _Restore
_DECODER = msgspec.msgpack.Decoder(_Header | _Input | _Forecast)


def _checksum(groups: tuple[GroupForecast, ...]) -> int:
    return zlib.crc32(msgspec.msgpack.encode(groups))


@functools.cache
def _estimator_version() -> int:
    """A checksum of the estimator's source, as any change to that may change its forecasts."""
    package = Path(__file__).parents[1]
    files = sorted(path for folder in ("radio", "sensing") for path in (package / folder).rglob("*.py"))
    return zlib.crc32(b"".join(path.read_bytes() for path in files))


def _framed(entry: _Entry) -> bytes:
    body = msgspec.msgpack.encode(entry)
    return _FRAME.pack(len(body), zlib.crc32(body)) + body


def _files_in(directory: Path) -> list[Path]:
    return sorted(directory.glob(f"{'[0-9]' * 8}{SUFFIX}"))


class RecordingEstimator(TrafficEstimator):
    """An estimator that writes down its inputs. If the disk fails, it counts that and goes on estimating."""

    def __init__(
        self, corridor: Corridor, signal_id: int, settings: SensingSettings, recording: RecordingSettings
    ) -> None:
        super().__init__(corridor, signal_id, settings)
        self._header = _Header(corridor, signal_id, settings, 0, b"", _estimator_version())
        self._directory = Path(recording.directory)
        self._max_bytes = int(recording.max_mb * 1e6)
        self._room_bytes = 0
        self._file: BinaryIO | None = None
        try:
            self._directory.mkdir(parents=True, exist_ok=True)
            self._begin_file()
        except OSError as error:
            raise InputError(f"{self._directory}: cannot record there: {error.strerror}") from error

    def _begin_file(self) -> None:
        self.close()
        files = _files_in(self._directory)
        path = self._directory / f"{int(files[-1].stem) + 1 if files else 1:08d}{SUFFIX}"
        self._room_bytes = self._max_bytes // _FILES
        used_bytes = self._room_bytes
        for old in reversed(files):
            used_bytes += old.stat().st_size
            if used_bytes > self._max_bytes:
                old.unlink()
        path.touch(mode=0o600)  # It holds vehicles' tracks.
        self._file = path.open("wb")
        start = _MAGIC + _NUMBER.pack(FORMAT_VERSION) + _framed(self._header)
        self._room_bytes -= self._file.write(start)

    def _write(self, entry: _Entry, flush: bool = False) -> None:
        if self._file is None:
            return
        data = _framed(entry)
        try:
            if len(data) > self._room_bytes:
                part = self._header.part + 1
                self._header = msgspec.structs.replace(self._header, part=part, learned=self.learned())
                self._begin_file()
            self._room_bytes -= self._file.write(data)
            if flush:
                self._file.flush()
        except OSError:
            self._counters["recording_errors"] += 1
            with suppress(OSError):
                self.close()

    def close(self) -> None:
        file, self._file = self._file, None
        if file is not None:
            file.close()

    def on_datagram(self, data: bytes, received_s: float) -> None:
        self._write(_Datagram(data, received_s))
        super().on_datagram(data, received_s)

    def on_sample(self, sample: ControllerSample) -> None:
        self._write(_Sample(sample))
        super().on_sample(sample)

    def on_discharge(self, discharge: Discharge, now_s: float) -> None:
        self._write(_Upstream(discharge, now_s))
        super().on_discharge(discharge, now_s)

    def advance(self, now_s: float) -> None:
        self._write(_Advance(now_s))
        super().advance(now_s)

    def restore(self, data: bytes) -> None:
        super().restore(data)
        self._write(_Restore(data))

    def forecast(self, now_s: float, greens: Greens, horizon_s: int) -> tuple[GroupForecast, ...]:
        groups = super().forecast(now_s, greens, horizon_s)
        expected = {phase: list(spans) for phase, spans in greens.items()}
        self._write(_Forecast(now_s, expected, horizon_s, _checksum(groups)), flush=True)
        return groups


class Replayed(NamedTuple):
    forecast: Forecast
    as_recorded: bool
    from_start: bool  # False: the recorder had deleted earlier files, so the forecast can only come close
    same_version: bool  # False: another version of the estimator made the recording


def _entries(path: Path) -> Iterator[_Header | _Input | _Forecast]:
    """An entry cut short at the end, as by a power failure, ends the file."""
    with path.open("rb") as file:
        start = file.read(len(_MAGIC) + _NUMBER.size)
        if not _MAGIC.startswith(start[: len(_MAGIC)]):
            raise InputError(f"{path}: this is not a tscs recording; {_LOG_ADVICE}")
        if len(start) < len(_MAGIC) + _NUMBER.size:
            return
        (version,) = _NUMBER.unpack_from(start, len(_MAGIC))
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: recorded in format {version}; this tscs reads up to {FORMAT_VERSION}")
        while len(frame := file.read(_FRAME.size)) == _FRAME.size:
            place = f"{path}: byte {file.tell() - _FRAME.size}"
            length, checksum = _FRAME.unpack(frame)
            if length > _MAX_ENTRY_BYTES:
                raise InputError(f"{place}: the recording is damaged: an entry of {length} bytes")
            body = file.read(length)
            if len(body) < length or not length:
                return
            if zlib.crc32(body) != checksum:
                raise InputError(f"{place}: the recording is damaged: wrong checksum")
            try:
                yield _DECODER.decode(body)
            except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
                raise InputError(f"{place}: the recording is damaged: {error}") from error


def _apply(estimator: TrafficEstimator, entry: _Input) -> None:
    match entry:
        case _Datagram():
            estimator.on_datagram(entry.data, entry.received_s)
        case _Sample():
            estimator.on_sample(entry.sample)
        case _Upstream():
            estimator.on_discharge(entry.discharge, entry.now_s)
        case _Advance():
            estimator.advance(entry.now_s)
        case _Restore():
            estimator.restore(entry.learned)


def replay_recording(source: Path) -> Iterator[Replayed]:
    """Every forecast of a recording's folder, or of one of its files, worked out again."""
    paths = _files_in(source) if source.is_dir() else [source]
    if not paths:
        raise InputError(
            f"{source}: the folder holds no recording (files such as 00000001{SUFFIX}); {_LOG_ADVICE}"
        )
    player = _Player()
    for path in paths:
        for number, entry in enumerate(_entries(path), 1):
            try:
                replayed = player.play(entry)
            except (InputError, ArithmeticError, ValueError, LookupError) as error:
                # Its checksum was right, so the entry was written so: a time of infinity, say.
                raise InputError(f"{path}: entry {number} cannot be replayed: {error}") from error
            if replayed:
                yield replayed


class _Player:
    def __init__(self) -> None:
        self._running: tuple[_Header, TrafficEstimator] | None = None
        self._from_start = False

    def play(self, entry: _Header | _Input | _Forecast) -> Replayed | None:
        if isinstance(entry, _Header):
            self._begin(entry)
            return None
        if self._running is None:
            raise InputError("the recording is damaged: it has no header")
        header, estimator = self._running
        if not isinstance(entry, _Forecast):
            _apply(estimator, entry)
            return None
        groups = estimator.forecast(entry.now_s, entry.greens, entry.horizon_s)
        forecast = Forecast(
            corridor=header.corridor.id, signal=header.signal, time_s=entry.now_s, groups=groups
        )
        same_version = header.version == _estimator_version()
        return Replayed(forecast, _checksum(groups) == entry.checksum, self._from_start, same_version)

    def _begin(self, header: _Header) -> None:
        if self._running and header.part == self._running[0].part + 1:
            self._running = header, self._running[1]
            return
        estimator = TrafficEstimator(header.corridor, header.signal, header.settings)
        if header.learned:
            estimator.restore(header.learned)
        self._running, self._from_start = (header, estimator), header.part == 0
