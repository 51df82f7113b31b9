"""What the commands share: tables and progress bars in which a user's text stays text, and lists of numbers."""

import contextlib
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Annotated

import typer

from corridor.errors import InputError
from corridor.text import printable

MAX_NUMBERS = 1000

CorridorFile = Annotated[Path, typer.Argument(metavar="CORRIDOR", help="The corridor file.")]
Settings = Annotated[Path, typer.Option("--config", help="The settings file.")]


def print_table(head: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> None:
    """The first `labels` columns are text, and the rest are figures. No line is wrapped or cut."""
    lines = [[printable(str(cell)) for cell in row] for row in (head, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        cells = (
            cell.ljust(widths[i]) if i < labels else cell.rjust(widths[i]) for i, cell in enumerate(line)
        )
        print("  ".join(cells).rstrip())


def warn(texts: Iterable[str]) -> None:
    for text in texts:
        print(f"warning: {printable(text)}", file=sys.stderr)


@contextlib.contextmanager
def progress_bar(title: str) -> Iterator[Callable[[float], None]]:
    """Gives a function that takes the share done, from 0 to 1."""
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), refresh_per_second=2) as progress:
        task = progress.add_task(title, total=1.0)
        yield lambda share: progress.update(task, completed=share)


def whole_numbers(text: str, option: str) -> list[int]:
    """A list such as `1-3,7`."""
    numbers: list[int] = []
    for part in filter(None, re.split(r"[,;\s]+", re.sub(r"\s*[-\u2013]\s*", "-", text))):
        match = re.fullmatch(r"(\d{1,9})(?:-(\d{1,9}))?", part)
        if match is None or int(match[2] or match[1]) < int(match[1]):
            raise InputError(f"{option}: {part!r} is neither a whole number nor a range such as 1-3")
        span = range(int(match[1]), int(match[2] or match[1]) + 1)
        if len(numbers) + len(span) > MAX_NUMBERS:
            raise InputError(f"{option}: more than {MAX_NUMBERS} numbers")
        numbers += span
    if not numbers:
        raise InputError(f"{option}: give at least one number")
    return numbers


def refuse_overwrite(output: Path, *inputs: Path) -> None:
    if output.exists() and any(path.exists() and output.samefile(path) for path in inputs):
        raise InputError(f"{output}: this is an input; name another file for the output")
