"""Translates a CasADi SX function to machine code, with the LLVM that comes with Numba.

An SX function is a list of scalar instructions. `translate` writes each as a few lines of LLVM's intermediate
representation (IR), from a table of templates, and `MachineCode` compiles that text.

Each instruction becomes the same IEEE operation, or the same call of the C library, that CasADi's interpreter makes.
Nothing is reordered or fused, so the results are the same. Only numbers reach the text, never a user's names.
"""

from __future__ import annotations

import itertools
import math
import struct

import casadi as ca
import llvmlite.binding as llvm

_TRIGONOMETRIC = ["sin", "cos", "tan", "asin", "acos", "atan"]
_UNARY = [
    "exp",
    "expm1",
    "log",
    "log1p",
    "erf",
    "floor",
    "ceil",
    *_TRIGONOMETRIC,
    *(f"{name}h" for name in _TRIGONOMETRIC),
]
_BINARY = ["pow", "atan2", "hypot", "fmod", "remainder", "fmin", "fmax"]


def _as_number(test: str) -> str:
    """The template that evaluates a boolean ``test`` and gives 1.0 or 0.0."""
    return f"{{r}}t = {test}\n{{r}} = select i1 {{r}}t, double 1.0, double 0.0"


def _min_or_max(name: str, beyond: str) -> str:
    """The template for fmin or fmax. The comparison ``beyond`` is true if its first operand should win.

    Both functions ignore an operand that is NaN. C leaves open which of 0 and −0 they return, so CasADi is called on
    those two, and the template reproduces its choice.
    """
    x = ca.SX.sym("x", 2)
    function = ca.Function(name, [x], [getattr(ca, name)(x[0], x[1])])
    signs = tuple(math.copysign(1, float(function(zeros))) for zeros in ([0.0, -0.0], [-0.0, 0.0]))
    if signs[0] == signs[1]:
        return f"{{r}} = call double @{name}(double {{0}}, double {{1}})"
    # The winner is the operand that is returned on a tie.
    winner = "{0}" if signs[0] > 0 else "{1}"
    other = "{1}" if signs[0] > 0 else "{0}"
    return (
        f"{{r}}a = fcmp {beyond} double {other}, {winner}\n{{r}}b = fcmp uno double {winner}, 0.0\n"
        f"{{r}}t = or i1 {{r}}a, {{r}}b\n{{r}} = select i1 {{r}}t, double {other}, double {winner}"
    )


# As in C, NaN counts as true.
_TEST_BOTH_OPERANDS = "{r}a = fcmp une double {0}, 0.0\n{r}b = fcmp une double {1}, 0.0\n"
# The IR for each operation. {0} and {1} are its operands and {r} is its result. {r}a, {r}t and so on are temporaries.
_TEMPLATES = {
    ca.OP_ADD: "{r} = fadd double {0}, {1}",
    ca.OP_SUB: "{r} = fsub double {0}, {1}",
    ca.OP_MUL: "{r} = fmul double {0}, {1}",
    ca.OP_DIV: "{r} = fdiv double {0}, {1}",
    ca.OP_NEG: "{r} = fneg double {0}",
    ca.OP_SQ: "{r} = fmul double {0}, {0}",
    ca.OP_TWICE: "{r} = fadd double {0}, {0}",
    ca.OP_INV: "{r} = fdiv double 1.0, {0}",
    ca.OP_SQRT: "{r} = call double @llvm.sqrt.f64(double {0})",
    ca.OP_FABS: "{r} = call double @llvm.fabs.f64(double {0})",
    ca.OP_COPYSIGN: "{r} = call double @llvm.copysign.f64(double {0}, double {1})",
    ca.OP_LT: _as_number("fcmp olt double {0}, {1}"),
    ca.OP_LE: _as_number("fcmp ole double {0}, {1}"),
    ca.OP_EQ: _as_number("fcmp oeq double {0}, {1}"),
    ca.OP_NE: _as_number("fcmp une double {0}, {1}"),
    ca.OP_NOT: _as_number("fcmp oeq double {0}, 0.0"),
    ca.OP_AND: _TEST_BOTH_OPERANDS + _as_number("and i1 {r}a, {r}b"),
    ca.OP_OR: _TEST_BOTH_OPERANDS + _as_number("or i1 {r}a, {r}b"),
    ca.OP_IF_ELSE_ZERO: "{r}t = fcmp une double {0}, 0.0\n{r} = select i1 {r}t, double {1}, double 0.0",
    ca.OP_SIGN: "{r}t = fcmp one double {0}, 0.0\n{r}s = call double @llvm.copysign.f64(double 1.0, double {0})\n"
    "{r} = select i1 {r}t, double {r}s, double {0}",
    **{getattr(ca, f"OP_{name.upper()}"): f"{{r}} = call double @{name}(double {{0}})" for name in _UNARY},
    **{
        getattr(ca, f"OP_{name.upper()}"): f"{{r}} = call double @{name}(double {{0}}, double {{1}})"
        for name in _BINARY
    },
}
_TEMPLATES[ca.OP_CONSTPOW] = _TEMPLATES[ca.OP_POW]
_TEMPLATES[ca.OP_FMIN] = _min_or_max("fmin", "olt")
_TEMPLATES[ca.OP_FMAX] = _min_or_max("fmax", "ogt")
_DECLARATIONS = [
    "declare double @llvm.sqrt.f64(double)",
    "declare double @llvm.fabs.f64(double)",
    "declare double @llvm.copysign.f64(double, double)",
    *(f"declare double @{name}(double) nobuiltin nounwind" for name in _UNARY),
    *(f"declare double @{name}(double, double) nobuiltin nounwind" for name in _BINARY),
]
# LLVM's compile time grows faster than the length of a basic block, so a block ends after this many instructions.
_BLOCK_LENGTH = 200
# A function with more instructions than this would take more than a few seconds, and is not translated.
MOST_INSTRUCTIONS = 50_000


class MachineCode:
    """Compiled IR: the C function ``void f(const double *arguments, double *results)`` at ``address``.

    The address is valid for as long as this object lives.
    """

    def __init__(self, source: str) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        # Optimising takes up to ten times as long, and gains little on straight-line arithmetic.
        machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(opt=0, jit=True)
        # In a context of its own, the source's constants are freed with it.
        with llvm.create_context() as context, llvm.parse_assembly(source, context) as module:
            module.triple = machine.triple
            module.data_layout = str(machine.target_data)
            code = machine.emit_object(module)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        self.address: int = self._engine.get_function_address("program")


def translate(function: ca.Function) -> str | None:
    """The function as LLVM IR. None if it is too large, or has an operation that only CasADi can evaluate.

    The compiled function reads the nonzeros of all inputs from one array, and writes those of all outputs to another.
    """
    if not function.is_a("SXFunction") or function.n_instructions() > MOST_INSTRUCTIONS:
        return None
    input_offsets = [0, *itertools.accumulate(map(function.nnz_in, range(function.n_in())))]
    output_offsets = [0, *itertools.accumulate(map(function.nnz_out, range(function.n_out())))]
    lines = [*_DECLARATIONS, "define void @program(double* noalias %in, double* noalias %out) nounwind {"]
    # For each of the interpreter's work registers, the IR name of the value that it holds now.
    values: dict[int, str] = {}
    for k in range(function.n_instructions()):
        op = function.instruction_id(k)
        reads = function.instruction_input(k)
        writes = function.instruction_output(k)
        result = f"%v{k}"
        if op == ca.OP_OUTPUT:
            lines.append(f"{result} = getelementptr double, double* %out, i64 {output_offsets[writes[0]] + writes[1]}")
            lines.append(f"store double {values[reads[0]]}, double* {result}")
            continue
        if op == ca.OP_CONST:
            result = "0x" + struct.pack(">d", function.instruction_constant(k)).hex()
        elif op == ca.OP_INPUT:
            lines.append(f"{result}p = getelementptr double, double* %in, i64 {input_offsets[reads[0]] + reads[1]}")
            lines.append(f"{result} = load double, double* {result}p")
        elif op in _TEMPLATES:
            lines.append(_TEMPLATES[op].format(*(values[i] for i in reads), r=result))
        else:
            return None
        values[writes[0]] = result
        if k % _BLOCK_LENGTH == _BLOCK_LENGTH - 1:
            lines.append(f"br label %b{k}\nb{k}:")
    return "\n".join([*lines, "ret void\n}"])
