"""The small invented inputs in tests/cases, and damage to do to them."""

import re
from pathlib import Path

from hypothesis import strategies as st

CASES = Path(__file__).parents[1] / "cases"
_ODD_CELLS = (
    *(
        b"",
        b"0",
        b"-1",
        b"1",
        b"2",
        b"3",
        b"9",
        b"33",
        b"255",
        b"256",
        b"0.05",
        b"99999",
        b"999999999",
        b"1e308",
    ),
    *(b"nan", b"x", b'"', b"\xc2\xb2", b"\x81", b"\0", b"\n", b",", b"<", b"&a;", b"9" * 5000),
)


@st.composite
def mutated(draw, data):
    """The data with up to four changes: to a word or number, to a line, or to raw bytes."""
    rng = draw(st.randoms(use_true_random=True))
    for _ in range(rng.randint(1, 4)):
        at, lines, kind = rng.randint(0, len(data)), data.split(b"\n"), rng.random()
        line = rng.randrange(len(lines))
        if kind < 0.6 and (words := list(re.finditer(rb"[\w.]+", data))):
            word = rng.choice(words)
            data = data[: word.start()] + rng.choice((*_ODD_CELLS, rng.choice(words)[0])) + data[word.end() :]
        elif kind < 0.8:
            data = b"\n".join(
                lines[:line] + rng.choice(([], [rng.choice(lines)])) + lines[line + rng.randint(0, 2) :]
            )
        elif kind < 0.95:
            data = data[:at] + rng.randbytes(rng.randint(1, 3)) + data[at + rng.randint(0, 3) :]
        else:
            data = data[:at]
    return data
