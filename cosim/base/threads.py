"""Limits the linear algebra libraries (BLAS) to one thread.

The matrices here are small, so more threads only compete with each other and with the other workers of a sweep.
"""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager
from functools import lru_cache

import casadi as ca
from threadpoolctl import OpenBLASController, ThreadpoolController, register


class _CasadiBlas(OpenBLASController):
    """The OpenBLAS that CasADi brings for IPOPT, under a file name that threadpoolctl does not know."""

    filename_prefixes = ("libcasadi-tp-openblas",)


register(_CasadiBlas)


def one_blas_thread() -> AbstractContextManager[object]:
    """A context manager within which every loaded BLAS uses one thread."""
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """The controller of the loaded libraries.

    Finding them takes longer than a short run. So the result is cached under the number of imported ``modules``, and
    the search is repeated only after an import.
    """
    # Asking for IPOPT loads its BLAS now. Otherwise a solver that falls back on IPOPT could load it within a run, after
    # the limit has been set.
    ca.has_nlpsol("ipopt")
    return ThreadpoolController()
