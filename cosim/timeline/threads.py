"""Holds the linear algebra libraries to one thread."""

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
    return _libraries(len(sys.modules)).limit(limits=1, user_api="blas")


@lru_cache(maxsize=1)
def _libraries(modules: int) -> ThreadpoolController:
    """Finding the loaded libraries takes longer than a short run, so it is repeated only after an import."""
    # Asking for IPOPT loads its BLAS. Otherwise a fallback could load it within a run, after the limit is set.
    ca.has_nlpsol("ipopt")
    return ThreadpoolController()
