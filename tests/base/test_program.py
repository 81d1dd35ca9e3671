"""Programs against CasADi, in both tiers."""

import copy
import gc
import itertools
import signal
import weakref

import casadi as ca
import numpy as np
import pytest

from cosim.base.compiling.machine_code import _TEMPLATES, translate
from cosim.base.jit import kernel
from cosim.base.program import HOT, Program, evaluate

SPECIAL = [0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 2.0, 3.0, 1e-310, 1e300, np.inf, -np.inf, np.nan]
BINARY = "add sub mul div pow constpow lt le eq ne and or if_else_zero fmin fmax atan2 hypot fmod remainder copysign"


@kernel
def repeat(handle, arguments, results, times):
    for _ in range(times):
        evaluate(handle, arguments, results)


def run(program, arguments, times=1):
    results = np.zeros(program.n_results)
    repeat(program.handle, np.array(arguments, float), results, times)
    return results


def test_every_operation_gives_the_bits_that_casadi_gives():
    x, binary = ca.SX.sym("x", 2), {getattr(ca, f"OP_{name.upper()}") for name in BINARY.split()}
    entries = [ca.SX.binary(op, x[0], x[1]) if op in binary else ca.SX.unary(op, x[0]) for op in _TEMPLATES]
    entries += [x[0] ** 0.5, x[0] ** -2.5, 3 ** x[0], x[0] / 3, x[0] * x[1] + 0.1, ca.fmin(x[0], 0), ca.SX(np.inf)]
    function = ca.Function("f", [x], [ca.vertcat(*entries)])
    interpreted, compiled = Program(function), Program(function)
    assert compiled.compile()
    for point in [*itertools.product(SPECIAL, repeat=2), *np.random.default_rng(0).normal(0, 2, (200, 2))]:
        right = function(point).full().ravel()
        for found in (run(interpreted, point), run(compiled, point)):
            np.testing.assert_array_equal(found, right)
            np.testing.assert_array_equal(np.signbit(found)[right == 0], np.signbit(right)[right == 0])


def test_sparse_and_empty_arguments_are_concatenated_and_no_name_reaches_the_source():
    a, none, b = ca.SX.sym('a"\nret void', ca.Sparsity.diag(2)), ca.SX.sym("none", 0), ca.SX.sym("secret")
    function = ca.Function("secret", [a, none, b], [a * b, none, ca.vertcat(b, 7)])
    program = Program(function)
    assert run(program, [1, 2, 3]).tolist() == [3, 6, 3, 7]
    assert program.compile()
    assert run(program, [1, 2, 4]).tolist() == [4, 8, 4, 7]
    assert run(copy.deepcopy(program), [1, 2, 5]).tolist() == [5, 10, 5, 7]
    assert "secret" not in translate(function)


def chain(length=150):
    x = y = ca.SX.sym("x")
    for _ in range(length):
        y = ca.if_else(y < 0.5, ca.sin(3 * y) + x, y * y - 0.3)
    return Program(ca.Function("chain", [x], [y]))


def test_only_a_hot_program_is_compiled_and_its_code_goes_with_its_handle():
    program = chain()
    cold = run(program, [0.3], HOT - 1)
    assert program._runtime._code is None
    assert run(program, [0.3], HOT) == cold
    code, handle, results = weakref.ref(program._runtime._code), program.handle, np.zeros(1)
    del program
    gc.collect()
    repeat(handle, np.array([0.3]), results, 1)
    assert results == cold
    del handle
    assert code() is None


def test_a_very_large_program_stays_with_casadi():
    x = ca.SX.sym("x", 30_000)
    program = Program(ca.Function("f", [x], [ca.sum1(x)]))
    assert not program.compile()
    assert run(program, np.ones(30_000), 2) == 30_000


def test_a_call_of_another_function_stays_with_casadi():
    x, table = ca.SX.sym("x"), ca.interpolant("table", "linear", [[0, 1, 2]], [0, 10, 14])
    program = Program(ca.Function("f", [x], [table(x) + 1]))
    assert not program.compile()
    assert run(program, [1.5], 2 * HOT) == 13


@pytest.mark.parametrize("call", [evaluate, lambda *arguments: repeat(*arguments, 1)])
def test_short_arrays_are_refused(call):
    for sizes in ((0, 1), (1, 0)):
        with pytest.raises(ValueError, match="too short"):
            call(chain(1).handle, *map(np.zeros, sizes))


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs a timer")
@pytest.mark.parametrize("hot", [False, True])
def test_ctrl_c_stops_a_kernel_that_would_run_for_ever(hot):
    x = ca.SX.sym("x")
    # Only CasADi evaluates erfinv, so that program is never compiled.
    program = Program(ca.Function("f", [x], [ca.erf(x) if hot else ca.erfinv(x)]))
    run(program, [0.3], 2 * HOT)
    before = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    try:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0.02)
        with pytest.raises(KeyboardInterrupt):
            run(program, [0.3], 2**62)
    finally:
        signal.signal(signal.SIGVTALRM, before)
