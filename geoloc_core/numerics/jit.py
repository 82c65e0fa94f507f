"""How kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.registry import CPUDispatcher

from geoloc_core.base.interrupts import raise_interrupt_behind
from geoloc_core.numerics.jit_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Interruptible(CPUDispatcher):
    """Numba reports a Ctrl-C that came during a kernel as a `SystemError`."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except SystemError as error:
            raise_interrupt_behind(error)
            raise


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, releasing the GIL, and cache wherever that is possible."""
    return _compile(function, _nrt=True)


def subkernel(function: Function) -> Function:
    """A `kernel` for the inner loop of another. It may only index the arrays that it is given.

    In exchange it counts no references to its arguments, which can cost as much as its work.
    """
    return _compile(function, _nrt=False, forceinline=True)


def _compile(function: Function, **settings: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **settings)(function)
    if type(compiled) is CPUDispatcher:  # Not so under NUMBA_DISABLE_JIT.
        compiled.__class__ = _Interruptible
    # RuntimeError: neither the install folder nor the user's cache can be written.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function)
    return cast(Function, compiled)
