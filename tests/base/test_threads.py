import ctypes
from pathlib import Path

import casadi
import pytest

from cosim.base.threads import one_blas_thread


def test_the_blas_of_ipopt_is_held_to_one_thread_and_released():
    file = Path(casadi.__file__).with_name("libcasadi-tp-openblas.so.0")
    if not file.exists():
        pytest.skip("This CasADi brings no OpenBLAS under its Linux name.")
    blas = ctypes.CDLL(str(file))
    before = blas.openblas_get_num_threads()
    blas.openblas_set_num_threads(2)
    with one_blas_thread():
        within = blas.openblas_get_num_threads()
    after = blas.openblas_get_num_threads()
    blas.openblas_set_num_threads(before)
    assert (within, after) == (1, 2)
