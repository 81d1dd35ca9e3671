"""Lets a Numba kernel evaluate a CasADi function, such as a model's equations.

The kernels are compiled once, for all models, so they get the function as data. A `Program` wraps the function and has
a ``handle``, a small array of addresses. A kernel passes that handle to `evaluate`.

At first, `evaluate` calls back into Python and CasADi's interpreter, which costs nothing to set up. Once the function
has been called often, it is translated to machine code that gives the same results, and is called directly.
"""

from __future__ import annotations

import ctypes
import hashlib
from typing import Any

import casadi as ca
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, overload

from .arrays import Array, may_fail
from .compiling.machine_code import MachineCode, translate
from .jit import kernel
from .memo import active_memo
from .stopwatch import stopped

# The number of calls after which a small function is translated to machine code. A large one takes longer to translate,
# and waits for up to six times as many. A count, unlike a time, is the same in every run.
HOT = 1000
# A sweep keeps the machine code of at most this many functions for its next runs. Each has at most that many
# instructions, since every function that may have been kept is serialised to look it up.
_MOST_KEPT = 32
_LARGEST_KEPT = 100_000

# The entries of a handle: the addresses of the machine code (0 until there is some), of the `_Runtime`, and of its
# arrays of arguments and results; then the sizes of those two arrays.
_CODE, _RUNTIME, _ARGUMENTS, _RESULTS, _N_ARGUMENTS, _N_RESULTS = range(6)
# Without Numba's runtime (NRT), arrays are not reference-counted, which would cost more than a small model does.
_OPTIONS = {"no_cfunc_wrapper": True, "_nrt": False}


class Program:
    """A CasADi function that kernels can call, by passing ``handle`` to `evaluate`.

    ``handle`` is an array of int64 that keeps alive all that it points to. A copy of it does not, so keep the program
    for as long as the copy is used. ``n_arguments`` and ``n_results`` count the nonzeros of all inputs and outputs.
    """

    @stopped()
    def __init__(self, function: ca.Function) -> None:
        self.function = function
        self._runtime = _Runtime(function)
        self.handle: Array = np.asarray(self._runtime)
        self.n_arguments = self._runtime.arguments.size
        self.n_results = self._runtime.results.size

    def compile(self) -> bool:
        """Translate to machine code now. False if the function is too large, or only CasADi can evaluate it."""
        return self._runtime.compile()

    def __reduce__(self) -> tuple[Any, ...]:
        return Program, (self.function,)


class _Runtime:
    """Owns the memory and the machine code that a handle points to. Calling it runs CasADi's interpreter once."""

    def __init__(self, function: ca.Function) -> None:
        self._function = function
        self._may_fail = may_fail(function)
        # A function that may fail is never translated: counting down from -1 does not reach zero.
        self._calls_left = -1 if self._may_fail else min(HOT + function.n_instructions() // 10, 6 * HOT)
        self._code: MachineCode | None = None
        self.arguments = np.zeros(function.nnz_in())
        self.results = np.zeros(function.nnz_out())
        self._buffer, self._interpret = function.buffer()
        for array, count, size, attach in (
            (self.arguments, function.n_in(), function.nnz_in, self._buffer.set_arg),
            (self.results, function.n_out(), function.nnz_out, self._buffer.set_res),
        ):
            start = 0
            for i in range(count):
                attach(i, array[start : start + size(i)].data)
                start += size(i)
        arrays = self.arguments, self.results
        self._table = np.array([0, id(self), *(a.ctypes.data for a in arrays), *(a.size for a in arrays)], np.int64)
        # With this, np.asarray(self) is a view of the table that holds a reference to this object.
        self.__array_interface__ = self._table.__array_interface__
        self._kept: dict[bytes, MachineCode] = {}
        self._key = b""
        memo = active_memo()
        if memo is not None and not self._may_fail and function.n_instructions() <= _LARGEST_KEPT:
            self._kept = memo.machine_code
            self._key = hashlib.sha256(function.serialize().encode()).digest()
            if self._key in self._kept:
                self.compile()

    def __call__(self) -> None:
        self._interpret()
        if self._may_fail and self._buffer.ret():
            self.results[:] = np.nan
        self._calls_left -= 1
        if self._calls_left == 0:
            self.compile()

    @stopped()
    def compile(self) -> bool:
        if self._code is None:
            self._code = self._kept.get(self._key)
        if self._code is None:
            source = translate(self._function)
            if source is None:
                return False
            self._code = MachineCode(source)
            if len(self._kept) < _MOST_KEPT:
                self._kept[self._key] = self._code
        self._table[_CODE] = self._code.address
        return True


@kernel
def result_count(handle: Array) -> int:
    """The number of values that `evaluate` writes for this program."""
    return handle[_N_RESULTS]


def evaluate(handle: Array, arguments: Array, results: Array) -> None:
    """Evaluate a program. Read the nonzeros of its inputs from ``arguments``, and write its outputs to ``results``.

    Both are C-contiguous float64 arrays that do not overlap. They may be longer than needed, and a matrix is taken row
    by row. A calling kernel must hold Python's global interpreter lock. This body runs when the caller is plain
    Python. In a kernel, Numba substitutes `_call`.
    """
    runtime = ctypes.cast(int(handle[_RUNTIME]), ctypes.py_object).value
    if arguments.size < handle[_N_ARGUMENTS] or results.size < handle[_N_RESULTS]:
        raise ValueError("an array is too short for the program")
    runtime.arguments[:] = arguments.ravel()[: runtime.arguments.size]
    runtime()
    results.ravel()[: runtime.results.size] = runtime.results


@overload(evaluate, jit_options=_OPTIONS)
def _evaluate_in_kernel(handle, arguments, results):  # type: ignore[no-untyped-def]
    """Tell Numba what `evaluate` means in a kernel. The arguments are types here, and None rejects them."""
    arrays = (handle, types.int64), (arguments, types.float64), (results, types.float64)
    if not all(isinstance(a, types.Array) and (a.dtype, a.layout) == (dtype, "C") for a, dtype in arrays):
        return None
    return lambda handle, arguments, results: _call(handle, arguments, results)


@intrinsic
def _call(_: Any, handle: Any, arguments: Any, results: Any) -> Any:
    """Generate the LLVM instructions of `evaluate`: call the machine code if there is some, or else the `_Runtime`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        table, source, target = (context.make_array(t)(context, builder, v) for t, v in zip(signature.args, values))
        code, runtime, own_arguments, own_results, n_arguments, n_results = (
            builder.load(cgutils.gep(builder, table.data, i)) for i in range(6)
        )
        too_short = (
            builder.icmp_signed("<", source.nitems, n_arguments),
            builder.icmp_signed("<", target.nitems, n_results),
        )
        with cgutils.if_unlikely(builder, builder.or_(*too_short)):
            context.call_conv.return_user_exc(builder, ValueError, ("an array is too short for the program",))
        doubles = ir.DoubleType().as_pointer()
        python = context.get_python_api(builder)
        with builder.if_else(cgutils.is_not_null(builder, code)) as (compiled, interpreted):
            with compiled:
                program = ir.FunctionType(ir.VoidType(), [doubles, doubles]).as_pointer()
                builder.call(builder.inttoptr(code, program), [source.data, target.data])
                # Python's signal handlers get a turn here, so Ctrl-C stops any kernel that evaluates a model.
                check = cgutils.get_or_insert_function(
                    builder.module, ir.FunctionType(ir.IntType(32), []), "PyErr_CheckSignals"
                )
                with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, builder.call(check, []))):
                    context.call_conv.return_exc(builder)
            with interpreted:
                cgutils.raw_memcpy(builder, builder.inttoptr(own_arguments, doubles), source.data, n_arguments, 8)
                returned = python.call_function_objargs(builder.inttoptr(runtime, python.pyobj), [])
                # An exception, such as that of Ctrl-C, passes up through the kernels.
                with cgutils.if_unlikely(builder, cgutils.is_null(builder, returned)):
                    context.call_conv.return_exc(builder)
                python.decref(returned)
                cgutils.raw_memcpy(builder, target.data, builder.inttoptr(own_results, doubles), n_results, 8)
        return context.get_dummy_value()

    return types.none(handle, arguments, results), generate
