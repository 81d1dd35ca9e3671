"""An entry of the kernel cache: its file name, and its content as bytes.

The name holds a hash that changes whenever the kernel's machine code might. Numba compiles a function's bytecode, with
the values of its globals frozen and its callees linked in. So those are hashed, with the library versions and the
processor. Paths, dates, comments and line numbers are not, so copies of the package share their kernels.

This module uses Numba's internals. `jit` does without the cache if importing or calling it fails.
"""

from __future__ import annotations

import enum
import hashlib
import pickle
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import config, serialize, sigutils, types
from numba.core.compiler import CompileResult
from numba.core.dispatcher import Dispatcher
from numba.core.runtime import rtsys

# The code of these packages is identified by their versions, and is not read.
_LIBRARIES = {"builtins", "math", "numba", "numpy", "scipy"}
# The settings of Numba that change the machine code.
_SETTINGS = ("BOUNDSCHECK", "OPT", "LOOP_VECTORIZE", "SLP_VECTORIZE", "DEBUGINFO_DEFAULT", "DEBUG_NRT")
# Raise this when the content of an entry changes, or the way in which `linking` compiles it.
_FORMAT = 2


def file_name(kernel: Dispatcher, signature: Any) -> str:
    """The name of the entry for a kernel with one ``signature``, that is, one combination of argument types."""
    argument_types = tuple(sigutils.normalize_signature(signature)[0])
    versions = (_FORMAT, sys.version, numba.__version__, llvmlite.__version__, np.__version__)
    processor = kernel.targetctx.codegen().magic_tuple()
    settings = [getattr(config, name, None) for name in _SETTINGS]
    parts = (versions, processor, settings, _describe((kernel, argument_types), (), set()))
    digest = hashlib.sha256(repr(parts).encode()).hexdigest()[:32]
    return f"{kernel.__name__.strip('<_>')}-{digest}.kernel"


def serialise(kernel: Dispatcher, result: CompileResult) -> bytes | None:
    """A compiled kernel as bytes, with the machine code of the kernels that it calls (see `linking`).

    The result is None if it holds addresses in this process, which are of no use to another.
    """
    if result.library.has_dynamic_globals or result.lifted:
        return None
    content = (result._reduce(), getattr(result.library, "callees", {}))
    _offer_to_callers(kernel, result, *content)
    return serialize.dumps(content)


def deserialise(kernel: Dispatcher, content: bytes, target_context: Any) -> CompileResult:
    """The compiled kernel that `serialise` stored."""
    # Numba's own cache would import all of its compiler here, which takes longer than the loading.
    rtsys.initialize(target_context)
    state, callees = pickle.loads(content)
    codegen = target_context.codegen()
    for symbol, code in callees.items():
        if not codegen._engine.is_symbol_defined(symbol):
            codegen.unserialize_library(code)
    result = CompileResult._rebuild(target_context, *state)
    _offer_to_callers(kernel, result, state, callees)
    return result


def _offer_to_callers(kernel: Dispatcher, result: CompileResult, state: Any, callees: dict[str, Any]) -> None:
    """Attach to a kernel's library the code that its callers will have to store. ``state`` begins with its own."""
    result.library.callees = callees
    if not kernel.targetoptions.get("forceinline"):
        result.library.standalone = {result.fndesc.mangled_name: state[0]}


def _describe(value: Any, names: tuple[str, ...], seen: set[Any]) -> Any:
    """Plain data whose `repr` identifies ``value``, and everything that it refers to.

    ``names`` are the names that the calling code uses, so only those attributes of a module are followed. ``seen`` has
    the functions and modules that are already described, which ends any recursion.
    """

    def each(items: Any) -> list[Any]:
        return [_describe(item, names, seen) for item in items]

    if isinstance(value, Dispatcher):
        return sorted(value.targetoptions.items()), _describe_function(value.py_func, seen)
    if isinstance(value, CodeType):
        shape = value.co_argcount, value.co_kwonlyargcount, value.co_varnames
        return value.co_code, value.co_names, shape, each(value.co_consts)
    if isinstance(value, ModuleType):
        if value.__name__.partition(".")[0] in _LIBRARIES or (value, names) in seen:
            return value.__name__
        seen.add((value, names))
        return each(vars(value)[name] for name in names if name in vars(value))
    if isinstance(value, types.BaseTuple):
        return each((getattr(value, "instance_class", None), *value.types))
    if isinstance(value, types.Dispatcher):
        return _describe(value.dispatcher, names, seen)
    if isinstance(value, types.Type):
        return str(value)
    if isinstance(value, np.ndarray):
        return value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, tuple):
        return getattr(value, "_fields", None), each(value)
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if isinstance(value, enum.EnumMeta):
        return repr(value.__members__)
    if isinstance(value, type):
        return value.__module__, value.__name__, getattr(value, "_fields", ()), getattr(value, "_field_defaults", ())
    if callable(value) and hasattr(value, "__name__"):
        module = getattr(value, "__module__", None) or "numpy"
        # A function of ours that is not a kernel extends Numba, as `program.evaluate` does. Its compiled version may be
        # defined anywhere in its module, so the whole module counts.
        return value.__name__, module if module.partition(".")[0] in _LIBRARIES else _describe_module(
            sys.modules[module]
        )
    return repr(value)


def _describe_function(function: FunctionType, seen: set[Any]) -> Any:
    """A function's code and defaults, with the globals and the closure variables that it uses."""
    name = function.__module__, function.__qualname__
    if function in seen:
        return name
    seen.add(function)
    names = tuple(dict.fromkeys(_names_used(function.__code__)))
    used = [function.__globals__[name] for name in names if name in function.__globals__]
    used += [cell.cell_contents for cell in function.__closure__ or ()]
    return name, _describe((function.__code__, function.__defaults__, *used), names, seen)


def _names_used(code: CodeType) -> Iterator[str]:
    """The global and attribute names in some code, including the functions nested in it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_used(constant)


def _describe_module(module: ModuleType) -> list[Any]:
    """A module's functions and constants as they were imported. Its file is not read: it may have been replaced."""
    parts: list[Any] = []
    for name, value in vars(module).items():
        # A Numba intrinsic keeps the function that generates its code in this attribute.
        value = getattr(value, "_defn", value)
        if isinstance(value, FunctionType) and value.__module__ == module.__name__:
            parts.append((name, _describe(value.__code__, (), set())))
        elif isinstance(value, int | float | dict) and not name.startswith("__"):
            parts.append((name, value))
    return parts
