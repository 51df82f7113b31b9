"""Formulas written once in Python, then evaluated and differentiated exactly at compiled speed.

Arithmetic on a `Term` appends a step to its tape. `run_forward` computes each step's value and its two
partial derivatives; `run_backward` applies the chain rule from the last step to the first.
"""

import math

import numpy as np

from coordinator.optimizer.jit import Floats, Ints, compiled

_INPUT, _LINEAR, _PRODUCT, _QUOTIENT, _SOFT_MAX, _SQRT, _EXP, _SIN = range(8)


class Tape:
    """The first `inputs` steps are the variables."""

    def __init__(self, inputs: int) -> None:
        self._steps = [_INPUT, 0, 0] * inputs
        self._constants = [0.0, 0.0, 0.0] * inputs
        self.inputs = [Term(self, index) for index in range(inputs)]

    def step(
        self, kind: int, left: int, right: int, a: float = 0.0, b: float = 0.0, c: float = 0.0
    ) -> "Term":
        self._steps += (kind, left, right)
        self._constants += (a, b, c)
        return Term(self, len(self._steps) // 3 - 1)

    def term(self, value: "Number") -> "Term":
        return value if isinstance(value, Term) else self.step(_LINEAR, 0, 0, c=value)

    def arrays(self) -> tuple[Ints, Floats]:
        return np.array(self._steps, dtype=np.int64).reshape(-1, 3), np.array(self._constants).reshape(-1, 3)


class Term:
    __slots__ = ("index", "tape")

    def __init__(self, tape: Tape, index: int) -> None:
        self.tape = tape
        self.index = index

    def _combined(self, own: float, other: "Number", theirs: float) -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_LINEAR, self.index, other.index, own, theirs)
        return self.tape.step(_LINEAR, self.index, 0, own, 0.0, theirs * other)

    def __add__(self, other: "Number") -> "Term":
        return self._combined(1.0, other, 1.0)

    def __radd__(self, other: float) -> "Term":
        return self._combined(1.0, other, 1.0) if other else self

    def __sub__(self, other: "Number") -> "Term":
        return self._combined(1.0, other, -1.0)

    def __rsub__(self, other: float) -> "Term":
        return self._combined(-1.0, other, 1.0)

    def __mul__(self, other: "Number") -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_PRODUCT, self.index, other.index)
        return self.tape.step(_LINEAR, self.index, 0, other)

    def __rmul__(self, other: float) -> "Term":
        return self * other

    def __truediv__(self, other: "Number") -> "Term":
        if isinstance(other, Term):
            return self.tape.step(_QUOTIENT, self.index, other.index)
        return self * (1 / other)

    def __rtruediv__(self, other: float) -> "Term":
        return self.tape.term(other) / self

    def sqrt(self) -> "Term":
        return self.tape.step(_SQRT, self.index, 0)

    def exp(self) -> "Term":
        return self.tape.step(_EXP, self.index, 0)

    def sin(self) -> "Term":
        return self.tape.step(_SIN, self.index, 0)

    def at_least(self, other: "Number", width: float) -> "Term":
        """The larger of the two, with the corner rounded where they lie within `width` of each other."""
        return self.tape.step(_SOFT_MAX, self.index, self.tape.term(other).index, width, 1.0)

    def at_most(self, other: "Number", width: float) -> "Term":
        return self.tape.step(_SOFT_MAX, self.index, self.tape.term(other).index, width, -1.0)


Number = Term | float


@compiled
def run_forward(steps: Ints, constants: Floats, inputs: Floats, values: Floats, partials: Floats) -> None:
    for index in range(len(inputs)):
        values[index] = inputs[index]
    for index in range(len(inputs), len(steps)):
        kind = steps[index, 0]
        left, right = values[steps[index, 1]], values[steps[index, 2]]
        by_right = 0.0
        if kind == _LINEAR:
            by_left, by_right = constants[index, 0], constants[index, 1]
            value = by_left * left + by_right * right + constants[index, 2]
        elif kind == _PRODUCT:
            value, by_left, by_right = left * right, right, left
        elif kind == _QUOTIENT:
            value = left / right
            by_left, by_right = 1 / right, -value / right
        elif kind == _SOFT_MAX:
            width, sign = constants[index, 0], constants[index, 1]
            by_left = min(1.0, max(0.0, 0.5 + sign * (left - right) / (2 * width)))
            by_right = 1 - by_left
            value = by_left * left + by_right * right + sign * width * by_left * by_right
        elif kind == _SQRT:
            value = math.sqrt(left)
            by_left = 0.5 / value
        elif kind == _EXP:
            value = by_left = math.exp(left)
        else:
            value, by_left = math.sin(left), math.cos(left)
        values[index], partials[index, 0], partials[index, 1] = value, by_left, by_right


@compiled
def run_backward(steps: Ints, partials: Floats, inputs: int, slopes: Floats) -> None:
    """`slopes` holds the objective's direct derivative by each step, and ends with the total one."""
    for index in range(len(steps) - 1, inputs - 1, -1):
        slope = slopes[index]
        slopes[steps[index, 1]] += slope * partials[index, 0]
        slopes[steps[index, 2]] += slope * partials[index, 1]
