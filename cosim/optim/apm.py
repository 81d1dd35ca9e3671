"""A CasADi function's instructions as expressions in GEKKO's modelling language.

Only generated names and numbers are written, so nothing that a user typed becomes solver source.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from ..modeling.arrays import operation_name
from ..modeling.errors import InputError

# An equation may hold 15,000 characters. Longer subexpressions, and shared ones that are not trivially
# short, become intermediates.
_LONGEST, _WORTH_SHARING = 4000, 40
# The language has no comparison. This is 1 for a positive argument and -1 for a negative one.
_SIGN = "({0}/(abs({0})+1e-100))"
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
    ca.OP_FMIN: "(({0}+{1}-abs({0}-{1}))/2)",
    ca.OP_FMAX: "(({0}+{1}+abs({0}-{1}))/2)",
    ca.OP_SIGN: _SIGN,
    ca.OP_LT: f"((1+{_SIGN.format('({1}-{0}-1e-50)')})/2)",
    ca.OP_LE: f"((1+{_SIGN.format('({1}-{0}+1e-50)')})/2)",
    ca.OP_EQ: f"(1-{_SIGN.format('({0}-{1})')}^2)",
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
    """The intermediates, named i1, i2... in order, and one expression for each entry of each result."""

    intermediates: list[str]
    results: list[list[str]]


def number(value: float) -> str:
    if not np.isfinite(value):
        raise InputError(f"An equation contains the constant {value}, which GEKKO cannot take.")
    return f"({float(value)!r})" if np.signbit(value) else repr(float(value))


def translate(function: ca.Function, arguments: Sequence[Sequence[str]]) -> Translation:
    """``arguments`` holds the text for each entry of each argument."""
    uses = _uses(function)
    intermediates: list[str] = []
    results = [[""] * function.nnz_out(i) for i in range(function.n_out())]
    work: dict[int, str] = {}
    for k in range(function.n_instructions()):
        op, inputs, output = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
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
    """How often each instruction's result is read."""
    uses: Counter[int] = Counter()
    writer: dict[int, int] = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        if op not in (ca.OP_INPUT, ca.OP_CONST):
            uses.update(writer[i] for i in function.instruction_input(k))
        if op != ca.OP_OUTPUT:
            writer[function.instruction_output(k)[0]] = k
    return uses
