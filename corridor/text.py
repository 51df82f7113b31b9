"""Text files as people save them, and writes that never leave half a file."""

import codecs
import csv
import io
import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple

from corridor.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it begins with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ARCHIVE_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
ENCODING_ADVICE = "If that is wrong, name the code page with --encoding"
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


class Text(NamedTuple):
    text: str
    encoding: str
    doubt: str  # a warning if the encoding is a guess, else empty


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or Windows-1252, with every line ending made LF."""
    return decode_file(path, max_bytes).text


def decode_file(path: Path, max_bytes: int, encoding: str | None = None) -> Text:
    """As `read_text`, in any encoding that the user names. A byte-order mark outranks that name."""
    try:
        with path.open("rb") as file:
            too_large = os.fstat(file.fileno()).st_size > max_bytes
            data = b"" if too_large else file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from error
    if too_large or len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    if data.startswith(_ARCHIVE_STARTS):
        raise InputError(f"{path}: this is a workbook or an archive; save it as plain text")
    known = known_encoding(data, encoding)
    used, doubt = known or "utf-8", ""
    try:
        text = data.decode(used, "strict" if known else "surrogateescape")
    except UnicodeError as error:
        place = f"byte {error.start}: " if isinstance(error, UnicodeDecodeError) else ""
        raise InputError(f"{path}: {place}not text in {used}") from error
    text = text.lstrip("\ufeff").rstrip("\x1a\0")
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if stray := _NOT_UTF8.search(text):
        line = text.count("\n", 0, stray.start()) + 1
        sample = text[max(stray.start() - 20, text.rfind("\n", 0, stray.start()) + 1) : stray.end() + 20]
        sample = as_windows_1252(sample.partition("\n")[0][:80])
        text, used = as_windows_1252(text), "cp1252"
        if "\ufffd" in text:
            raise InputError(
                f"{path}: line {line}: not text in UTF-8, UTF-16 or Windows-1252; save it as UTF-8, "
                "or name its code page if the command has --encoding"
            )
        doubt = f"{path}: line {line} is not UTF-8, so it is read as Windows-1252: {sample!r}"
    return Text(text, used, doubt)


def as_windows_1252(text: str) -> str:
    """Mend the bytes that decoding as UTF-8 escaped, be they a whole file's or a name pasted into it."""
    return _NOT_UTF8.sub(
        lambda run: run[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )


def known_encoding(head: bytes, named: str | None = None) -> str | None:
    """The encoding that a file's first bytes show or that the user names; None if it must be guessed."""
    if named is not None:
        try:
            "a".encode(named)  # Only text encodings pass.
        except (LookupError, ValueError):
            raise InputError(
                f"--encoding: {named!r} is not an encoding such as cp1250 or shift_jis"
            ) from None
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    if head.startswith(codecs.BOM_UTF8):
        return None
    head = head[:200]
    for name, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[0::2])):
        if high_bytes.count(0) > len(head) / 4:
            return name
    return named


def write_atomic(path: Path, content: str | bytes, mode: int = 0o666) -> None:
    """A kill or a power cut leaves the old content or the new."""
    data = content.encode() if isinstance(content, str) else content
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(data)
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name}.{os.getpid()}.new")
    try:
        with os.fdopen(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, mode), "wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        draft.unlink(missing_ok=True)
        raise OSError(error.errno, error.strerror, str(path)) from error


def spreadsheet_csv(rows: Iterable[Iterable[object]]) -> str:
    """CSV in which no text is taken for a formula."""
    output = io.StringIO()
    csv.writer(output).writerows(
        [
            f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA_STARTS) else cell
            for cell in row
        ]
        for row in rows
    )
    return output.getvalue()


def printable(text: str) -> str:
    """Text from a file, made unable to steer a terminal."""
    return "".join(char if char.isprintable() else " " for char in text)
