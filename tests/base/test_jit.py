"""The cache of kernels. A module that is loaded afresh stands for a new process."""

import io
import os
import re
import signal
import subprocess
import sys
import tempfile
from functools import partial
from types import ModuleType, SimpleNamespace

import numba
import numpy as np
import pytest

from cosim.base import compiling, jit, stopwatch
from cosim.base.compiling import store

CALLEE = "FACTOR = {}\n@kernel\ndef inner(x):\n    return FACTOR * x"
CALLER = "@kernel\ndef outer(x):\n    return {}(x) + 1"


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    monkeypatch.setenv("COSIM_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(jit, "_session", jit._CompilationSession())
    return tmp_path / "cache"


@pytest.fixture
def load(monkeypatch):
    def load(name, source, path="here", **names):
        module = ModuleType(name)
        vars(module).update(names, kernel=jit.kernel)
        monkeypatch.setitem(sys.modules, name, module)
        exec(compile(source, f"{path}/{name}.py", "exec"), vars(module))
        return module

    return load


@pytest.fixture
def outer(load):
    def outer(factor=2.0, call="inner", path="here", above=""):
        callee = load("callee", above + CALLEE.format(factor), path)
        return load("caller", above + CALLER.format(call), path, callee=callee, inner=callee.inner).outer

    return outer


def compiles(kernel, argument=1.0, result=3.0):
    assert kernel(argument) == result
    return bool(kernel.stats.cache_misses)


def test_a_kernel_compiles_once_with_one_notice_wherever_its_source_is(outer, caplog, cache):
    assert compiles(outer())
    assert not compiles(outer(path="elsewhere", above="# A comment.\n"))
    (notice,) = caplog.records
    assert notice.name == "cosim"
    assert str(cache) in notice.getMessage()


@pytest.mark.parametrize("call", ["inner", "callee.inner"])
def test_a_change_to_a_callee_in_another_file_is_seen(outer, call):
    assert compiles(outer(2.0, call))
    assert compiles(outer(5.0, call), result=6.0)


def test_a_new_process_finds_the_code_of_a_callee_in_the_entry_of_its_caller(cache, tmp_path):
    script = tmp_path / "script.py"
    parts = ["from cosim.base.jit import kernel", CALLEE.format(2.0), CALLER.format("inner")]
    script.write_text("\n".join([*parts, "print(outer(1.0), len(outer.stats.cache_hits))"]))
    run = partial(subprocess.run, [sys.executable, script], capture_output=True, text=True, check=True)
    assert run().stdout.split() == ["3.0", "0"]
    (callee,) = cache.glob("inner-*")
    callee.unlink()
    assert run().stdout.split() == ["3.0", "1"]


@pytest.mark.parametrize("place", ["terminal", "notebook", "file"])
def test_a_bar_counts_the_kernels_on_a_terminal_and_in_a_notebook(outer, monkeypatch, place):
    module = "ipykernel.iostream" if place == "notebook" else "io"
    stream = type("Stream", (io.StringIO,), {"__module__": module, "isatty": lambda _: place == "terminal"})()
    monkeypatch.setattr(sys, "stderr", stream)
    assert compiles(outer())
    counts = re.findall(r"(\d) of 2 kernels", stream.getvalue())
    assert counts == ([] if place == "file" else ["0", "1", "2"])


def test_a_mistake_in_a_kernel_is_reported_and_leaves_the_cache_in_use(load):
    with pytest.raises(numba.TypingError):
        load("wrong", "@kernel\ndef f(x):\n    return x.missing").f(1.0)
    assert jit._session.cache_works


def test_numbas_own_pipeline_takes_over_if_ours_fails(outer, monkeypatch, caplog, cache):
    monkeypatch.setattr("cosim.base.compiling.linking._KernelLibrary._optimize_final_module", None)
    assert compiles(outer())
    assert "does not work with Numba" in caplog.text and not list(cache.glob("*.kernel"))


def test_tuples_that_differ_only_in_the_order_of_their_fields_are_told_apart(load):
    source = "from collections import namedtuple\nPair = namedtuple('Pair', {!r})\n@kernel\ndef f(p):\n    return p.a"
    for fields, result in (("a b", 1.0), ("b a", 2.0)):
        module = load("pairs", source.format(fields))
        assert compiles(module.f, module.Pair(1.0, 2.0), result)


def test_a_damaged_entry_is_replaced(outer, cache):
    assert compiles(outer())
    for entry in cache.glob("*.kernel"):
        entry.write_bytes(entry.read_bytes()[:-100])
    assert compiles(outer())
    assert not compiles(outer())


def move_a_name(monkeypatch):
    monkeypatch.delitem(sys.modules, "cosim.base.compiling.entries")
    monkeypatch.delattr(compiling, "entries")
    monkeypatch.delattr("numba.core.runtime.rtsys")


def rename_the_hook(monkeypatch):
    """The dispatchers compile as ever, but lack the attributes that the cache hooks into."""
    njit = numba.njit

    def without_hooks(**options):
        return lambda function: partial(njit(**options)(function))

    monkeypatch.setattr(numba, "njit", without_hooks)


def change_the_loading(monkeypatch):
    monkeypatch.delattr("numba.core.compiler.CompileResult._rebuild")


def change_the_saving(monkeypatch):
    monkeypatch.setattr(store, "read", lambda name: None)
    monkeypatch.delattr("numba.core.compiler.CompileResult._reduce")


@pytest.mark.parametrize("change", [move_a_name, rename_the_hook, change_the_loading, change_the_saving])
def test_kernels_work_without_the_cache_if_numbas_internals_change(load, change, monkeypatch, caplog):
    source = "@kernel\ndef inverse(x):\n    return 1 / x"
    assert compiles(load("before", source).inverse, 4.0, 0.25)
    caplog.clear()
    change(monkeypatch)
    for _ in range(2):
        # Plain Python would raise, so this is compiled code with the usual options.
        assert load("before", source).inverse(0.0) == np.inf
    (notice,) = caplog.records
    assert f"does not work with Numba {numba.__version__}" in notice.getMessage()


def test_without_a_home_the_temporary_folder_serves_and_without_that_memory(outer, cache, monkeypatch, caplog):
    cache.write_text("No folder can be made here.")
    assert compiles(outer())
    assert not compiles(outer())
    monkeypatch.setattr(tempfile, "tempdir", str(cache))
    monkeypatch.setattr(jit, "_session", jit._CompilationSession())
    assert compiles(outer())
    assert "COSIM_CACHE_DIR" in caplog.records[-1].getMessage()


@pytest.mark.skipif(sys.platform == "win32", reason="each user has a temporary folder")
def test_a_temporary_folder_that_others_can_write_is_not_used(cache):
    *_, shared = store.folders()
    shared.chmod(0o777)
    assert list(store.folders()) == [cache]


@pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such modes")
@pytest.mark.parametrize(("umask", "mode"), [(0o022, 0o755), (0o000, 0o755), (0o077, 0o700)])
def test_others_may_read_a_named_folder_if_the_umask_allows_but_never_write(cache, request, umask, mode):
    request.addfinalizer(partial(os.umask, os.umask(umask)))
    assert store.writable_folder().stat().st_mode & 0o777 == mode


def test_a_process_waits_for_the_one_that_compiles_and_goes_on_if_that_is_killed(outer, cache, monkeypatch):
    assert compiles(outer())
    entries = {entry: entry.read_bytes() for entry in cache.glob("*.kernel")}
    for entry in entries:
        entry.unlink()
    lock = f"runpy.run_path({store.__file__!r})['compilation_lock']"
    holder = f"import runpy\nwith {lock}():\n print(flush=True)\n input()"
    with subprocess.Popen([sys.executable, "-c", holder], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as other:
        other.stdout.readline()

        def finish(_):
            for entry, content in entries.items():
                entry.write_bytes(content)
            other.kill()
            other.wait()

        monkeypatch.setattr(store, "time", SimpleNamespace(monotonic=lambda: 0.0, sleep=finish))
        assert not compiles(outer())


def test_compiling_is_off_the_stopwatch(outer, monkeypatch):
    clock, read = [0.0], store.read

    def slow_read(name):
        clock[0] += 1024
        return read(name)

    monkeypatch.setattr(store, "read", slow_read)
    monkeypatch.setattr(stopwatch, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    monkeypatch.setattr(stopwatch, "_stopped", 0.0)
    assert compiles(outer())
    assert (clock[0] > 0, stopwatch.seconds()) == (True, 0)


def test_a_warm_up_runs_once_or_again_after_a_ctrl_c_even_one_that_was_swallowed(monkeypatch, request):
    # A shell starts a background job with Ctrl-C ignored.
    request.addfinalizer(
        partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, signal.default_int_handler))
    )
    monkeypatch.setattr(jit, "_warm_ups", [])
    calls = []

    @jit.warm_up
    def family():
        calls.append(len(calls))
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)

    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            jit.compile_kernels()
    jit.compile_kernels()
    assert calls == [0, 1]


def test_a_new_process_loads_every_kernel_that_a_run_needs(monkeypatch):
    monkeypatch.undo()
    script = """
import numba.core.event, cosim
with numba.core.event.install_recorder("numba:compile") as compiled:
    model = cosim.Model(states={"x": cosim.Var(1.0)}, inputs={"u": cosim.Var()}, ode=lambda v: {"x": v.u - v.x})
    controller = cosim.MPC(model, lambda v: v.u**2, period=1, horizon=2, solver="sqp", estimator=cosim.Kalman(Q=1, R=1))
    print(cosim.simulate(model, controller, until=2).x_plant.values[-1, 0], len(compiled.buffer))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=os.environ, check=True)
    assert [float(word) for word in done.stdout.split()] == pytest.approx([np.exp(-2), 0])
