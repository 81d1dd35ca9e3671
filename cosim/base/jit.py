"""Numba kernels that are compiled once per installation, outside any measured time.

A kernel is a numerical function that Numba compiles to machine code. Decorate every one with `kernel`. A module of
kernels also registers a `warm_up` function, which calls them on a tiny problem. Whatever uses kernels calls
`compile_kernels` when it is built, so that no compilation falls into a simulation.

Compiled kernels are cached on disk. Numba's own cache is not used, because it misses a change to a callee in another
file. Ours hooks into Numba's internals. If a new version of Numba has changed those, one warning is logged, and the
kernels work as plain `numba.njit` functions that each process compiles for itself.
"""

from __future__ import annotations

import contextlib
import gc
import logging
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar, cast, overload

import numba

from .compiling import store
from .compiling.progress import CompilationBar
from .interrupts import interruptible
from .stopwatch import stopped

F = TypeVar("F", bound=Callable[..., Any])

# With NumPy's error model, a division by zero gives inf or NaN and does not raise.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True}

# Numba makes millions of objects. While it compiles, the garbage collector runs only after this many new ones.
_COLLECT_AFTER = 200_000

_log = logging.getLogger("cosim")
_warm_ups: list[Callable[[], object]] = []


@overload
def kernel(function: F, /) -> F: ...
@overload
def kernel(**options: Any) -> Callable[[F], F]: ...
def kernel(function: Any = None, /, **options: Any) -> Any:
    """A decorator like `numba.njit`, with or without options. With NUMBA_DISABLE_JIT=1 it changes nothing."""
    if function is None:
        return lambda function: cast(Any, kernel)(function, **options)
    dispatcher = numba.njit(**(_OPTIONS | options))(function)
    if dispatcher is not function:
        _session.n_kernels += 1
        with _session.using_internals():
            dispatcher.compile = partial(_compile, dispatcher, dispatcher.compile)
            dispatcher._cache.load_overload = partial(_load, dispatcher)
            dispatcher._cache.save_overload = partial(_save, dispatcher)
    return dispatcher


# For a kernel that only other kernels call, and that allocates nothing. It needs no wrapper for Python and no reference
# counts (``_nrt``), so it is quicker both to compile and to run.
helper_kernel = partial(kernel, _nrt=False, no_cpython_wrapper=True)


def warm_up(function: F) -> F:
    """Register a function that calls some kernels with the types of argument that they will get in a run."""
    _warm_ups.append(function)
    return function


def compile_kernels() -> None:
    """Run the warm-ups that have not run yet. That loads their kernels from the cache, or else compiles them."""
    if _warm_ups:
        with _session.open():
            while _warm_ups:
                # It is removed before it runs, because a warm-up may build something that calls this function.
                function = _warm_ups.pop(0)
                try:
                    function()
                except BaseException:
                    _warm_ups.insert(0, function)
                    raise


class _CompilationSession:
    """The loading and compiling of several kernels in a row, with the stopwatch stopped.

    From the first cache miss to the end of the session, this process holds the cache's lock. Other processes wait
    for it and then load what it has compiled, so the workers of a sweep do not all compile the same kernels.
    """

    def __init__(self) -> None:
        self.cache_works = True
        # The number of kernels that are defined, and the bar that counts them while they are compiled.
        self.n_kernels = 0
        self.bar: CompilationBar | None = None
        self._thread_lock = threading.RLock()
        self._stack: contextlib.ExitStack | None = None
        self._interrupts: list[BaseException] = []
        self._holds_cache_lock = False
        self._announced = False

    @contextlib.contextmanager
    def open(self) -> Iterator[None]:
        """Begin a session, or continue the one that is under way."""
        with stopped(), self._thread_lock, contextlib.ExitStack() as stack:
            if self._stack is None:
                self._stack = stack
                stack.callback(self._close)
                self._interrupts = stack.enter_context(interruptible())
            try:
                yield
            finally:
                # LLVM's callbacks and finalisers discard exceptions, so a Ctrl-C that fell into one is raised again.
                if self._interrupts:
                    raise self._interrupts[0] from None

    def _close(self) -> None:
        self._stack = None
        self._holds_cache_lock = False
        self.bar = None

    def lock_cache(self) -> None:
        """Wait until no other process compiles, and keep the others waiting until the session ends."""
        if self._stack is not None and not self._holds_cache_lock:
            self._stack.enter_context(store.compilation_lock())
            self._holds_cache_lock = True
            self._stack.callback(gc.set_threshold, *gc.get_threshold())
            gc.set_threshold(_COLLECT_AFTER)

    def announce(self) -> None:
        """Tell the user, once, why the program pauses."""
        if self._announced:
            return
        self._announced = True
        folder = store.writable_folder()
        kept = f"This is done once; they are kept in {folder}."
        lost = "No folder can be written to keep them; set COSIM_CACHE_DIR to one."
        _log.warning("Compiling the numerical kernels, which takes about 20 seconds. %s", kept if folder else lost)
        if self._stack is not None and _log.isEnabledFor(logging.WARNING):
            self.bar = CompilationBar(max(self.n_kernels, 1))
            self._stack.callback(self.bar.close)

    @contextlib.contextmanager
    def using_internals(self) -> Iterator[None]:
        """If the block fails, leave it, and do without the cache from then on."""
        try:
            yield
        except Exception as error:
            self.give_up_cache(error)

    def give_up_cache(self, error: Exception) -> None:
        """Do without the cache from now on, and say so once."""
        if self.cache_works:
            _log.warning(
                "The cache of compiled kernels does not work with Numba %s (%r), so each process compiles them "
                "again, which takes up to a minute.",
                numba.__version__,
                error,
            )
        self.cache_works = False


_session = _CompilationSession()


def _compile(dispatcher: Any, numba_compile: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """Numba's own ``compile`` method, within a session. It calls `_load` first, and `_save` if that had nothing."""
    with _session.open():
        try:
            return numba_compile(*arguments, **options)
        except Exception as error:
            if not hasattr(dispatcher, "numbas_pipeline"):
                raise
            failure = error
        # If Numba's own pipeline fails too, the kernel is at fault. Otherwise ours is.
        dispatcher._compiler.pipeline_class = dispatcher.numbas_pipeline
        dispatcher._compiler._failed_cache.clear()
        # It does not record the code of the callees, so its result must not be cached.
        dispatcher._cache.save_overload = lambda *_: None
        result = numba_compile(*arguments, **options)
        _session.give_up_cache(failure)
        return result


def _load(dispatcher: Any, *arguments: Any, **_: Any) -> Any:
    """The cached machine code of a kernel for one signature, or None if it has to be compiled."""
    if not _session.cache_works:
        return None
    with _session.using_internals():
        from .compiling import entries

        signature, context = arguments
        name = entries.file_name(dispatcher, signature)
        content = store.read(name)
        if content is None:
            # Another process may be compiling this very kernel.
            _session.lock_cache()
            content = store.read(name)
        if content is not None:
            return entries.deserialise(dispatcher, content, context)
        _session.announce()
        _choose_pipeline(dispatcher)
    return None


def _choose_pipeline(dispatcher: Any) -> None:
    """Have a kernel compiled by the quicker pipeline of `linking`, unless that has been tried on it before."""
    from .compiling import linking

    if linking.AVAILABLE and not hasattr(dispatcher, "numbas_pipeline"):
        dispatcher.numbas_pipeline = dispatcher._compiler.pipeline_class
        dispatcher._compiler.pipeline_class = linking.KernelCompiler


def _save(dispatcher: Any, *arguments: Any, **_: Any) -> None:
    """Write a kernel that has just been compiled to the cache."""
    if not _session.cache_works:
        return
    with _session.using_internals():
        from .compiling import entries

        if _session.bar is not None:
            _session.bar.advance()
        signature, result = arguments
        content = entries.serialise(dispatcher, result)
        if content is not None:
            store.write(entries.file_name(dispatcher, signature), content)
