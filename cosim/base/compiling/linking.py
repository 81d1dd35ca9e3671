"""A Numba pipeline that optimises each kernel, and generates its machine code, only once.

Numba copies the code of all callees into a caller, and then optimises and compiles the whole again. So a kernel at the
bottom of a chain of five calls is compiled five times. Here a kernel calls the machine code that its callees already
have. Only those that are marked ``forceinline``, and Numba's own helpers, are copied.

A kernel's machine code therefore works only if that of its callees has been loaded, and `entries` stores them together.
This module uses Numba's internals. `jit` goes back to Numba's own pipeline if it fails.
"""

from __future__ import annotations

from typing import Any

import llvmlite.binding as llvm
from numba.core import config
from numba.core.codegen import CPUCodegen, JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.typed_passes import NopythonRewrites

# Numba has LLVM's new pass manager from version 0.62 on.
AVAILABLE = hasattr(CPUCodegen, "_pass_builder")
# The start of the mangled name of a wrapper, which unpacks the arguments when Python calls a kernel.
_WRAPPER = "_ZN7cpython"


class KernelCompiler(Compiler):
    """Numba's usual passes, which write their result into a `_KernelLibrary`."""

    def define_pipelines(self) -> Any:
        state = self.state
        state.library = _KernelLibrary(state.targetctx.codegen(), state.func_id.func_qualname, state.flags.forceinline)
        state.library.enable_object_caching()
        (pipeline,) = super().define_pipelines()
        # This pass fuses array expressions, and kernels are written as loops.
        pipeline.passes = [entry for entry in pipeline.passes if entry[0] is not NopythonRewrites]
        return [pipeline]


class _KernelLibrary(JITCodeLibrary):
    """The LLVM module of one kernel.

    ``callees`` has the serialised machine code of all kernels that it calls, directly or not, by their symbols. Each
    comes after its own callees. They are taken from the attribute ``standalone``, which `entries` gives to the library
    of each kernel that need not be copied.
    """

    def __init__(self, codegen: Any, name: str, inlined: bool) -> None:
        super().__init__(codegen, name)
        self.callees: dict[str, Any] = {}
        self._inlined = inlined

    def add_linking_library(self, library: Any) -> None:
        self.callees |= getattr(library, "callees", {})
        if hasattr(library, "standalone"):
            self.callees |= library.standalone
        else:
            super().add_linking_library(library)

    def _optimize_functions(self, module: Any) -> None:
        """Leave out Numba's first round of optimisation, which the final one repeats."""
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        functions = [function for function in self._final_module.functions if not function.is_declaration]
        if self._inlined:
            # Its loops are vectorised in each caller. Doing so here too would only multiply the code to be copied.
            for function in functions:
                passes, builder = self._codegen._function_pass_manager(opt=1)
                passes.run(function, builder)
            return
        for function in functions:
            # A wrapper is long, and spends its time in calls to Python's library, which no optimisation shortens.
            if function.name.startswith(_WRAPPER):
                function.add_function_attribute("noinline")
                function.add_function_attribute("optnone")
        tuning = llvm.create_pipeline_tuning_options(speed_level=min(int(config.OPT), 2))
        tuning.loop_vectorization = bool(config.LOOP_VECTORIZE)
        # The loops are short or vectorised, so unrolling them would only make more code.
        tuning.loop_unrolling = False
        builder = llvm.create_pass_builder(self._codegen._tm, tuning)
        builder.getModulePassManager().run(self._final_module, builder)
