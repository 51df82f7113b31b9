"""A UTDF file as tables, whichever way a spreadsheet saved it. Names are compared in capitals."""

import csv
import gc
import io
import math
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from corridor.errors import InputError
from corridor.text import ENCODING_ADVICE, decode_file

MAX_BYTES = 50_000_000
VERSION = 8
FOOT_M = 0.3048
MILE_PER_HOUR_MPS = 0.44704
_SECTION = re.compile(r"\[\s*(\w+)\s*\]")
_GROUPED = {
    ".": re.compile(r"-?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"-?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_WHOLE_RECORDS = ("Volume", "SatFlow", "Lane Group Flow", "Distance")  # as Synchro writes them
_DIRECTIONS = ("NB", "SB", "EB", "WB", "NE", "NW", "SE", "SW")
_TRUTHS = {"TRUE": 1.0, "FALSE": 0.0}


class Row(NamedTuple):
    line: int
    cells: list[str]  # the very list that is in `Utdf.rows`
    columns: dict[str, int]


@dataclass
class Records:
    """One section's rows for one node."""

    utdf: "Utdf"
    node: int
    rows: dict[str, Row] = field(default_factory=dict)

    def columns(self, record: str) -> list[str]:
        """Those in which the record has a value."""
        row = self.rows.get(record.upper())
        return [column for column in row.columns if self.text(record, column)] if row else []

    def values(self, record: str) -> dict[str, float]:
        return {column: self.number(record, column) for column in self.columns(record)}

    def text(self, record: str, column: str = "DATA") -> str:
        row = self.rows.get(record.upper())
        index = row.columns.get(column) if row else None
        return row.cells[index].strip() if row and index is not None and index < len(row.cells) else ""

    def number(self, record: str, column: str = "DATA", default: float = 0.0) -> float:
        text = self.text(record, column).lstrip("*'")  # An asterisk marks a value that the user overrode.
        if not text:
            return default
        mark = self.utdf.decimal_mark
        digits = text.replace("\N{MINUS SIGN}", "-").replace("\u00a0", "").replace("\u202f", "")
        if (
            record in _WHOLE_RECORDS
            and self.utdf.separator != ","
            and mark == "."
            and _GROUPED[","].fullmatch(digits)
        ):
            raise self.error(
                record, f"{column} is {text[:40]!r}; its point may mark thousands, so save it without"
            )
        if _GROUPED[mark].fullmatch(digits):
            digits = digits.replace("," if mark == "." else ".", "")
        try:
            value = _TRUTHS[digits.upper()] if digits.upper() in _TRUTHS else float(digits.replace(mark, "."))
        except ValueError:
            value = math.nan
        if not abs(value) < 1e10:
            raise self.error(record, f"{column} is {text[:40]!r}, which is not a number")
        return value

    def whole(self, record: str, column: str = "DATA", default: int = 0) -> int:
        return round(self.number(record, column, default))

    def put(self, record: str, column: str, value: float) -> None:
        """Change a value that the file has."""
        if self.text(record, column):
            row = self.rows[record.upper()]
            row.cells[row.columns[column]] = f"{round(value, 1):g}".replace(".", self.utdf.decimal_mark)

    def error(self, record: str, cause: str) -> InputError:
        row = self.rows.get(record.upper())
        line = f"line {row.line}: " if row else ""
        return InputError(f"{self.utdf.path}: {line}INTID {self.node}, {record}: {cause}")


@dataclass
class Utdf:
    path: Path
    separator: str
    decimal_mark: str
    code_page: str = "cp1252"  # in which to write it. Synchro is a Windows program.
    warnings: list[str] = field(default_factory=list)  # about the file as a whole
    rows: list[list[str]] = field(default_factory=list)
    sections: dict[str, dict[int, Records]] = field(default_factory=dict)

    def records(self, section: str, node: int) -> Records:
        """Empty if the file has none. A node's row in [Nodes] is the record `Node`; [Network] is node 0."""
        return self.sections.get(section.upper(), {}).get(node) or Records(self, node)

    def nodes(self, section: str) -> list[int]:
        return list(self.sections.get(section.upper(), ()))

    @property
    def metric(self) -> bool:
        return bool(self.records("Network", 0).number("Metric"))

    def metres(self, length: float) -> float:
        return length if self.metric else length * FOOT_M

    def metres_per_s(self, speed: float) -> float:
        return speed / 3.6 if self.metric else speed * MILE_PER_HOUR_MPS


def read_utdf(path: Path, encoding: str | None = None) -> Utdf:
    """`encoding` names the code page, if the file is not in Unicode or Windows-1252. Raises InputError."""
    collecting = gc.isenabled()
    gc.disable()  # Every row is kept, so collections would only look them over again and again.
    try:
        return _read(path, encoding)
    finally:
        if collecting:
            gc.enable()


def _read(path: Path, encoding: str | None) -> Utdf:
    text, used, doubt = decode_file(Path(path), MAX_BYTES, encoding)
    header = re.search(r"RECORDNAME[\" ]*([,;\t|])", text, re.IGNORECASE)
    if header is None:
        raise InputError(
            f"{path}: not a UTDF file: it has no RECORDNAME header. In Synchro, write a combined CSV"
        )
    separator = header[1]
    commas = separator != "," and re.search(rf"[{separator}]\"?\d+,\d{{1,2}}\"?[{separator}\n]", text)
    quoted_commas = separator == "," and re.search(r',"\d+,\d{1,2}"', text)
    utdf = Utdf(Path(path), separator, "," if commas or quoted_commas else ".")
    if used == encoding:
        utdf.code_page = used
    if doubt:
        utdf.warnings.append(f"{doubt}. {ENCODING_ADVICE}")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    section = ""
    columns: dict[str, int] = {}
    try:
        for cells in reader:
            utdf.rows.append(cells)
            first = " ".join(cells[0].split()).upper() if cells else ""
            if named := _SECTION.fullmatch(first):
                section, columns = named[1], {}
            elif first in ("RECORDNAME", "INTID"):
                columns = _columns(section, cells)
            elif first and columns and not first.startswith("#"):
                _add(utdf, section, first, Row(reader.line_num, cells, columns))
    except csv.Error as error:
        raise InputError(f"{path}: line {reader.line_num}: {error}") from error
    for name in ("Nodes", "Links", "Lanes", "Timeplans", "Phases"):
        if not utdf.nodes(name):
            raise InputError(
                f"{path}: the section [{name}] is missing or empty; write all sections from Synchro"
            )
    network = utdf.records("Network", 0)
    if not network.text("Metric"):
        utdf.warnings.append(f"{path}: [Network] does not give the units; they are taken as feet and mph")
    if network.whole("UTDFVERSION", default=VERSION) != VERSION:
        utdf.warnings.append(
            f"{path}: UTDF version {network.whole('UTDFVERSION')} is read as version {VERSION}"
        )
    return utdf


def _columns(section: str, header: list[str]) -> dict[str, int]:
    columns = {name.strip().upper(): i for i, name in enumerate(header) if name.strip() and i}
    if section in ("LINKS", "LANES"):  # A column of the user's remarks is passed over.
        return {name: i for name, i in columns.items() if name[:2] in _DIRECTIONS and len(name) <= 4}
    return {name: i for name, i in columns.items() if name != "INTID"}


def _add(utdf: Utdf, section: str, first: str, row: Row) -> None:
    node_text = "0" if section == "NETWORK" else first if section == "NODES" else "".join(row.cells[1:2])
    if not node_text.strip() or section not in ("NETWORK", "NODES", "LINKS", "LANES", "TIMEPLANS", "PHASES"):
        return
    whole = re.fullmatch(r"(\d{1,9})(?:[.,]0{1,2})?", node_text.strip())
    if whole is None:
        raise InputError(f"{utdf.path}: line {row.line}: the INTID {node_text[:40]!r} is not a whole number")
    nodes, node = utdf.sections.setdefault(section, {}), int(whole[1])
    if node not in nodes:
        nodes[node] = Records(utdf, node)
    earlier = nodes[node].rows.setdefault("NODE" if section == "NODES" else first, row)
    if earlier is not row and earlier.cells != row.cells:
        raise InputError(f"{utdf.path}: line {row.line}: it repeats line {earlier.line} with other values")
