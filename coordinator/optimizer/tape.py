"""Formulas written once in Python, then evaluated and differentiated exactly at compiled speed.

Arithmetic on a `Term` computes nothing: it appends a step to a list, the tape. `run_forward` computes each
step's value and its two partial derivatives, and `run_backward` applies the chain rule from the last step to
the first. This is reverse-mode automatic differentiation.

Example: with inputs `cycle` = 100 and `green` = 40, `red = cycle - green` and `red * red / cycle / 2` make
three steps, with the values 60, 3600 and 36. Adding or multiplying by a plain number makes no step, since a
term carries a scale and a shift: the last is 0.5 times step three, or 18. The backward run gives its
derivatives, 0.42 by the cycle and -0.6 by the green.
"""

import math

import numpy as np
from msgspec import Struct

from coordinator.optimizer.jit import Floats, Ints, compiled

_SUM, _PRODUCT, _QUOTIENT, _EXCESS, _VARIANCE_SHARE, _SQRT, _EXP, _SIN, _INPUT = range(9)


class Tape:
    """The first `inputs` steps are the variables."""

    def __init__(self, inputs: int) -> None:
        self.size = 0
        self._steps: list[int] = []
        self._constants: list[float] = []
        self.inputs = [self.new_input() for _ in range(inputs)]

    def new_input(self) -> "Term":
        """A value that is written from outside the tape, before the steps that follow it are run."""
        return self.step(_INPUT, Term(self, 0), 0.0)

    def step(self, kind: int, left: "Term", right: "Number") -> "Term":
        if isinstance(right, Term):
            self._steps += (kind, left.at, right.at)
            self._constants += (left.scale, left.shift, right.scale, right.shift)
        else:
            self._steps += (kind, left.at, 0)
            self._constants += (left.scale, left.shift, 0.0, right)
        at = self.size
        self.size = at + 1
        return Term(self, at, 1.0, 0.0)

    def term(self, value: "Number") -> "Term":
        return value if isinstance(value, Term) else Term(self, 0, 0.0, value)

    def place(self, value: "Number") -> int:
        """Where among the values this one will stand."""
        term = self.term(value)
        return term.at if term.scale == 1 and not term.shift else self.step(_SUM, term, 0.0).at

    def arrays(self) -> tuple[Ints, Floats]:
        steps = np.fromiter(self._steps, np.int64, len(self._steps))
        constants = np.fromiter(self._constants, np.float64, len(self._constants))
        return steps.reshape(-1, 3), constants.reshape(-1, 4)


class Term(Struct, eq=False):
    """`scale` times the value of step `at`, plus `shift`. A Struct, as those are quick to make."""

    tape: Tape
    at: int
    scale: float = 1.0
    shift: float = 0.0

    def value(self, values: Floats) -> float:
        return self.scale * values.item(self.at) + self.shift

    def __add__(self, other: "Number") -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_SUM, self, other)
        return Term(self.tape, self.at, self.scale, self.shift + other)

    def __radd__(self, other: float) -> "Term":
        return Term(self.tape, self.at, self.scale, self.shift + other)

    def __neg__(self) -> "Term":
        return Term(self.tape, self.at, -self.scale, -self.shift)

    def __sub__(self, other: "Number") -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_SUM, self, Term(self.tape, other.at, -other.scale, -other.shift))
        return Term(self.tape, self.at, self.scale, self.shift - other)

    def __rsub__(self, other: float) -> "Term":
        return Term(self.tape, self.at, -self.scale, other - self.shift)

    def __mul__(self, other: "Number") -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_PRODUCT, self, other)
        return Term(self.tape, self.at, self.scale * other, self.shift * other)

    def __rmul__(self, other: float) -> "Term":
        return Term(self.tape, self.at, self.scale * other, self.shift * other)

    def __truediv__(self, other: "Number") -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_QUOTIENT, self, other)
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> "Term":
        return self.tape.step(_QUOTIENT, self.tape.term(other), self)

    def sqrt(self) -> "Term":
        return self.tape.step(_SQRT, self, 0.0)

    def exp(self) -> "Term":
        return self.tape.step(_EXP, self, 0.0)

    def sin(self) -> "Term":
        return self.tape.step(_SIN, self, 0.0)

    def excess(self, width: "Number") -> "Term":
        """The mean of max(0, self + u), for u spread evenly between -width and width: a rounded corner."""
        return self.tape.step(_EXCESS, self, width)

    def variance_share(self, width: "Number") -> "Term":
        """How much of the variance of u is left in that max(0, self + u)."""
        return self.tape.step(_VARIANCE_SHARE, self, width)

    def at_least(self, other: "Number", width: "Number") -> "Term":
        """The larger of the two, with the corner rounded where they lie within `width` of each other."""
        return (self - other).excess(width) + other

    def at_most(self, other: "Number", width: "Number") -> "Term":
        return other - (other - self).excess(width)


Number = Term | float


@compiled
def run_forward(
    steps: Ints, constants: Floats, first: int, last: int, values: Floats, partials: Floats
) -> None:
    """Run the steps from `first` up to, but not including, `last`."""
    for index in range(first, last):
        kind = steps[index, 0]
        left = constants[index, 0] * values[np.uint64(steps[index, 1])] + constants[index, 1]
        right = constants[index, 2] * values[np.uint64(steps[index, 2])] + constants[index, 3]
        by_left = by_right = 0.0
        if kind == _SUM:
            value, by_left, by_right = left + right, 1.0, 1.0
        elif kind == _PRODUCT:
            value, by_left, by_right = left * right, right, left
        elif kind == _QUOTIENT:
            by_left = 1 / right
            value = left * by_left
            by_right = -value * by_left
        elif kind == _EXCESS:
            by_left = min(1.0, max(0.0, 0.5 + left / (2 * right)))
            by_right = by_left * (1 - by_left)
            value = by_left * left + by_right * right
        elif kind == _VARIANCE_SHARE:
            above = min(1.0, max(0.0, 0.5 + left / (2 * right)))
            value, by_left = above * above * above * (4 - 3 * above), 6 * above * above * (1 - above) / right
            by_right = by_left * (1 - 2 * above)
        elif kind == _SQRT:
            value = math.sqrt(left)
            by_left = 0.5 / value
        elif kind == _EXP:
            value = by_left = math.exp(left)
        elif kind == _SIN:
            value, by_left = math.sin(left), math.cos(left)
        else:
            continue
        values[index] = value
        partials[index, 0], partials[index, 1] = by_left * constants[index, 0], by_right * constants[index, 2]


@compiled
def run_backward(steps: Ints, partials: Floats, first: int, last: int, slopes: Floats) -> None:
    """`slopes` holds the objective's direct derivative by each step, and ends with the total one."""
    for index in range(last - 1, first - 1, -1):
        slope = slopes[index]
        slopes[np.uint64(steps[index, 1])] += slope * partials[index, 0]
        slopes[np.uint64(steps[index, 2])] += slope * partials[index, 1]
