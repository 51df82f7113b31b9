"""The files of a log, out of their folders, gzip and zip, and within a limit of size."""

import gzip
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

from corridor.errors import InputError
from corridor.text import known_encoding
from protocols.eventlog.cells import NotALogError

MAX_BYTES = 4_000_000_000  # of all files together, unpacked
MAX_RATIO = 250  # of unpacked to packed size. Logs shrink by 10 to 40 times.
MAX_FILES = 100_000
_ANY_RATIO_BYTES = 50_000_000
_MAX_LISTING_BYTES = 200 * MAX_FILES
_BLOCK = 2**19
_GZIP, _ZIP = b"\x1f\x8b", (b"PK\x03\x04", b"PK\x05\x06")
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, zipfile.BadZipFile, NotImplementedError)
_OTHER_KINDS = {
    (b"BZh", b"\xfd7zXZ", b"7z\xbc\xaf", b"Rar!", b"\x28\xb5\x2f\xfd", _GZIP, *_ZIP): (
        "this archive cannot be read here; unpack it, or pack the logs with gzip or zip alone"
    ),
    (b"\xd0\xcf\x11\xe0",): "this is a workbook; save it as CSV",
}


class Part(NamedTuple):
    """One unpacked file."""

    name: str
    stream: io.BufferedReader
    size: int | None  # None: only reading it will tell
    listed: bool  # the user named it, and not the folder or archive that it is in


@contextmanager
def _damage_named(name: str) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        raise InputError(f"{name}: damaged or cut short: {error}") from error


class _Counted(io.RawIOBase):
    """A stream that reports how much is read from it, and whose failures name it."""

    def __init__(self, name: str, inner: IO[bytes] | gzip.GzipFile, count: Callable[[int], None]) -> None:
        self._name, self._inner, self._count = name, inner, count

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return self._inner.seekable()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        with _damage_named(self._name):
            return self._inner.seek(offset, whence)

    def readinto(self, buffer: Any) -> int:
        with _damage_named(self._name):
            data = self._inner.read(len(buffer))
        buffer[: len(data)] = data
        self._count(len(data))
        return len(data)


def log_files(paths: Sequence[Path]) -> list[tuple[Path, bool]]:
    """Each file, and whether it was named by itself and not by its folder."""
    files = []
    for path in paths:
        if not path.is_dir():
            files.append((path, True))
            continue
        inside = sorted(
            p for p in path.rglob("*") if p.is_file() and not _hidden(p.relative_to(path).as_posix())
        )
        if not inside:
            raise InputError(f"{path}: the folder is empty")
        files += [(each, False) for each in inside]
    if len(files) > MAX_FILES:
        raise InputError(f"{paths[0]}: more than the limit of {MAX_FILES:,} files")
    return files


def _hidden(name: str) -> bool:
    return any(part.startswith((".", "__MACOSX")) and part not in (".", "..") for part in name.split("/"))


def parts(paths: Sequence[Path], progress: Callable[[float], None]) -> Iterator[Part]:
    """Refuses input past the limits before it gives the first part, unless that comes through a pipe."""
    files = log_files(paths)
    total, done = _unpacked_bytes([path for path, _ in files if path.is_file()]), 0

    def count(size: int) -> None:
        nonlocal done
        done += size
        if done > total + _ANY_RATIO_BYTES:
            _check_size(paths[0], done, done)
        progress(min(done / max(total, 1), 1.0))

    for path, listed in files:
        for part in _file_parts(path, listed):
            yield part._replace(stream=io.BufferedReader(_Counted(part.name, part.stream, count), _BLOCK))


def _check_size(path: Path, unpacked: int, packed: int) -> None:
    if unpacked > MAX_BYTES:
        raise InputError(
            f"{path}: the log is larger than the limit of {MAX_BYTES:,} bytes, unpacked; replay it in parts"
        )
    if unpacked > max(MAX_RATIO * packed, _ANY_RATIO_BYTES):
        raise InputError(f"{path}: it unpacks to more than the limit of {MAX_RATIO} times its size")


def _unpacked_bytes(files: Sequence[Path]) -> int:
    total = packed = 0
    for path in files:
        packed += path.stat().st_size
        _check_size(path, packed, packed)
        for part in _file_parts(path, True):
            total += part.size or 0
            _check_size(path, total, packed)
            # A gzip file states its size only modulo 4 GiB, and only that of its last member.
            while part.size is None and (data := part.stream.read(_BLOCK)):
                total += len(data)
                _check_size(path, total, packed)
    return total


def _buffered(name: str, stream: IO[bytes] | gzip.GzipFile) -> io.BufferedReader:
    return io.BufferedReader(_Counted(name, stream, lambda _: None))


def _file_parts(path: Path, listed: bool) -> Iterator[Part]:
    with path.open("rb") as file:
        part = Part(str(path), _buffered(str(path), file), path.stat().st_size, listed)
        if part.stream.peek(4).startswith(_ZIP):
            yield from map(_without_gzip, _members(part))
        else:
            yield _without_gzip(part)


def _without_gzip(part: Part) -> Part:
    if not part.stream.peek(2).startswith(_GZIP):
        return part
    return part._replace(stream=_buffered(part.name, gzip.GzipFile(fileobj=part.stream)), size=None)


def _members(packed: Part) -> Iterator[Part]:
    if not packed.stream.seekable():
        raise InputError(f"{packed.name}: a zip archive cannot come through a pipe")
    packed.stream.seek(max((packed.size or 0) - 2**16, 0))
    _, found, end_record = packed.stream.read().rpartition(_ZIP[1])
    if found and _MAX_LISTING_BYTES < int.from_bytes(end_record[8:12], "little") < 2**32 - 1:
        raise InputError(f"{packed.name}: more than the limit of {MAX_FILES:,} files")
    with _damage_named(packed.name):
        archive = zipfile.ZipFile(packed.stream)
    if "[Content_Types].xml" in archive.namelist():
        raise InputError(f"{packed.name}: this is a workbook; save it as CSV")
    for member in sorted(archive.infolist(), key=lambda each: each.filename):
        name = f"{packed.name}: {member.filename}"
        if member.filename.endswith("/") or _hidden(member.filename):
            continue
        if member.flag_bits & 1:
            raise InputError(f"{name}: it has a password; unpack it first")
        # With any other method, Python unpacks without a bound on memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"{name}: packed by another method than deflate; unpack it first")
        with _damage_named(name):
            stream = archive.open(member)
        with stream:
            yield Part(name, _buffered(name, stream), member.file_size, False)


def text_blocks(part: Part, encoding: str | None) -> Iterator[str]:
    """The part's text, with every line ending made LF. Bytes that are not UTF-8 stay escaped."""
    head = part.stream.peek(512)
    for starts, advice in _OTHER_KINDS.items():
        if head.startswith(starts) or (head[257:262] == b"ustar" and _GZIP in starts):
            raise NotALogError(f"{part.name}: {advice}")
    known = known_encoding(head, encoding)
    if known is None and b"\0" in head[:512].rstrip(b"\0"):
        raise NotALogError(
            f"{part.name}: not CSV, XML or Parquet. A controller's binary log needs its maker's translator first"
        )
    text = io.TextIOWrapper(part.stream, known or "utf-8", "strict" if known else "surrogateescape")
    try:
        while block := text.read(_BLOCK):
            yield block
    except UnicodeError as error:
        raise InputError(f"{part.name}: not text in {known}") from error
