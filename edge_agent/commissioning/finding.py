"""One line of a commissioning report."""

from typing import NamedTuple


class Finding(NamedTuple):
    topic: str
    text: str
    action: str = ""  # what to do; empty if nothing is wrong
