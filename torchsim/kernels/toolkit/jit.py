"""How kernels are compiled and cached."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler import Compiler

from torchsim.kernels.toolkit.cache import KernelCache
from torchsim.kernels.toolkit.team import TeamCompiler

_F = TypeVar("_F", bound=Callable[..., Any])

# The numpy error model drops the checks for division by zero. Nothing called from Python needs wrappers but a kernel.
_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}


def kernel(function: _F) -> _F:
    """Compile an entry point on its first call, and keep the machine code on disk where a folder is writable.

    One whose first parameter is named `counter` takes jobs, and is to be called by `threads.run` alone.
    """
    takes_jobs = function.__code__.co_varnames[:1] == ("counter",)
    dispatcher = numba.njit(pipeline_class=TeamCompiler if takes_jobs else Compiler, **_OPTIONS)(function)
    dispatcher._cache = KernelCache(function)
    return cast(_F, dispatcher)


def stage(function: _F) -> _F:
    """Compile a function that only kernels call."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def inline(function: _F) -> _F:
    """Compile a helper into its callers, so that its vectors stay in registers."""
    return cast(_F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))
