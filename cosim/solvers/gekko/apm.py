"""Translates a CasADi function into expressions in APMonitor (APM), GEKKO's modelling language.

`translate` walks the function's instructions, and fills in the text template that `_FORMS` has for each operation.
APM has no comparisons, rounding or atan2, so those are built from functions that it has. Only generated names and
numbers are written, so nothing that a user typed becomes solver source.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...base.arrays import operation_name
from ...base.errors import InputError

# An APM equation may have 15,000 characters. A subexpression becomes a named intermediate variable if it has more
# characters than the first limit, or than the second if it is used more than once.
_LONGEST = 4000
_WORTH_SHARING = 40


def _positive(text: str) -> str:
    """An expression that is 1 where ``text`` is positive, and otherwise 0.

    The error function is so steep that it saturates: the value is exactly 0 or 1 and the derivatives are exactly 0.
    The offset of 30 makes that true at zero too.
    """
    return f"((1+erf(1e80*({text})-30))/2)"


# In the templates, {0} and {1} are the operands. These stand for {0} < {1}, {0} > {1}, {0} > 0 and {0} < 0.
_BELOW = _positive("{1}-{0}")
_ABOVE = _positive("{0}-{1}")
_PLUS = _positive("{0}")
_MINUS = _positive("-{0}")
# Adding and subtracting 1.5 × 2⁵² rounds a float to a whole number, but APM differentiates that to 1. The sine term is
# zero at whole numbers, and cancels this derivative.
_ROUNDED = "(({0}+6755399441055744.0)-6755399441055744.0)"
_NEAREST = f"({_ROUNDED}-sin({2 * np.pi!r}*{_ROUNDED})/{2 * np.pi!r})"
# atan2 by the half-angle formula, mirrored for the left half-plane.
_LEFT = _positive("-{1}")
_ANGLE = f"2*atan({{0}}/(sqrt({{0}}^2+{{1}}^2+1e-100)+(1-2*{_LEFT})*{{1}}))"
_FORMS = {
    ca.OP_ASSIGN: "{0}",
    ca.OP_ADD: "({0}+{1})",
    ca.OP_SUB: "({0}-{1})",
    ca.OP_MUL: "({0}*{1})",
    ca.OP_DIV: "({0}/{1})",
    ca.OP_NEG: "(-{0})",
    ca.OP_TWICE: "(2*{0})",
    ca.OP_INV: "(1/{0})",
    ca.OP_SQ: "({0}^2)",
    ca.OP_POW: "({0}^{1})",
    ca.OP_CONSTPOW: "({0}^{1})",
    # The forms with abs() would lose the smaller operand to rounding, and log(maximum(x, 1e-20)) with it.
    ca.OP_FMIN: f"({_BELOW}*{{0}}+(1-{_BELOW})*{{1}})",
    ca.OP_FMAX: f"({_ABOVE}*{{0}}+(1-{_ABOVE})*{{1}})",
    ca.OP_SIGN: f"({_PLUS}-{_MINUS})",
    ca.OP_LT: _BELOW,
    ca.OP_LE: f"(1-{_ABOVE})",
    ca.OP_EQ: f"(1-{_BELOW}-{_ABOVE})",
    ca.OP_NE: f"({_BELOW}+{_ABOVE})",
    ca.OP_AND: "({0}*{1})",
    ca.OP_OR: "(1-(1-{0})*(1-{1}))",
    ca.OP_FLOOR: f"({_NEAREST}-{_positive(_ROUNDED + '-{0}')})",
    ca.OP_CEIL: f"({_NEAREST}+{_positive('{0}-' + _ROUNDED)})",
    ca.OP_LOG1P: "(log(1+{0}))",
    ca.OP_EXPM1: "(exp({0})-1)",
    ca.OP_ASINH: f"((1-2*{_MINUS})*log((1-2*{_MINUS})*{{0}}+sqrt({{0}}^2+1)))",
    ca.OP_ACOSH: "(log({0}+sqrt({0}^2-1)))",
    ca.OP_ATANH: "(log((1+{0})/(1-{0}))/2)",
    ca.OP_ATAN2: f"((1-2*{_LEFT})*{_ANGLE}+{_LEFT}*(1-2*{_MINUS})*{np.pi!r})",
    ca.OP_NOT: "(1-{0})",
    ca.OP_IF_ELSE_ZERO: "({0}*{1})",
    ca.OP_FABS: "(abs({0}))",
} | {
    getattr(ca, f"OP_{name.upper()}"): f"({name}({{0}}))"
    for name in (
        "exp",
        "log",
        "sqrt",
        "sin",
        "cos",
        "tan",
        "asin",
        "acos",
        "atan",
        "sinh",
        "cosh",
        "tanh",
        "erf",
    )
}


class Translation(NamedTuple):
    """The expressions of the intermediate variables i1, i2, ..., and one for each entry of each result."""

    intermediates: list[str]
    results: list[list[str]]


def number(value: float) -> str:
    """A constant as APM text, in parentheses if it is negative."""
    if not np.isfinite(value):
        raise InputError(f"An equation contains the constant {value}, which GEKKO cannot take.")
    return f"({float(value)!r})" if np.signbit(value) else repr(float(value))


def translate(function: ca.Function, arguments: Sequence[Sequence[str]]) -> Translation:
    """Translate a scalar (SX) function. ``arguments`` holds the text for each entry of each of its arguments.

    Raises `InputError` for an operation or a constant that APM cannot express.
    """
    uses = _uses(function)
    intermediates: list[str] = []
    results = [[""] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, str] = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        inputs = function.instruction_input(k)
        output = function.instruction_output(k)
        if op == ca.OP_OUTPUT:
            results[output[0]][output[1]] = work[inputs[0]]
        elif op == ca.OP_INPUT:
            work[output[0]] = arguments[inputs[0]][inputs[1]]
        elif op == ca.OP_CONST:
            work[output[0]] = number(function.instruction_constant(k))
        elif op in _FORMS:
            text = _FORMS[op].format(*(work[i] for i in inputs))
            if len(text) > (_WORTH_SHARING if uses[k] > 1 else _LONGEST):
                intermediates.append(text)
                text = f"i{len(intermediates)}"
            work[output[0]] = text
        else:
            raise InputError(
                f"GEKKO has no function {operation_name(op)!r}. Use those of cosim.math, or solver='ipopt'."
            )
    return Translation(intermediates, results)


def _uses(function: ca.Function) -> Counter[int]:
    """How often each instruction's result appears in later expressions. A template may repeat an operand."""
    uses: Counter[int] = Counter()
    writer: dict[int, int] = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        if op not in (ca.OP_INPUT, ca.OP_CONST):
            for place, i in enumerate(function.instruction_input(k)):
                uses[writer[i]] += max(_FORMS.get(op, "").count(f"{{{place}}}"), 1)
        if op != ca.OP_OUTPUT:
            writer[function.instruction_output(k)[0]] = k
    return uses
