"""How kernels are compiled."""

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, TypeVar, cast

import numba
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher

from geoloc_core.base.interrupts import raise_interrupt_behind
from geoloc_core.numerics.jit_cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])


class _Kernel(CPUDispatcher):
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().__call__(*args, **kwargs)
        except SystemError as error:  # How Numba reports a Ctrl-C that came during a kernel.
            raise_interrupt_behind(error)
            raise

    def compile(self, sig: Any) -> Any:
        with _collector_paused():
            return super().compile(sig)


class _Subkernel(CPUDispatcher):
    """An entry from Python can take longer to compile than the code, so it waits for a caller."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._from_python(*args, **kwargs)

    @cached_property
    def _from_python(self) -> Any:
        return bare_kernel(self.py_func)


def kernel(function: Function) -> Function:
    """Compile with Numba on first use, releasing the GIL, and cache wherever that is possible."""
    return _compile(function, _Kernel, _nrt=True)


def bare_kernel(function: Function) -> Function:
    """A `kernel` that makes no arrays and counts no references, and so compiles faster."""
    return _compile(function, _Kernel, _nrt=False, no_cfunc_wrapper=True)


def subkernel(function: Function) -> Function:
    """A `kernel` for the inner loop of another. It may only index the arrays that it is given.

    In exchange it counts no references to its arguments, which can cost as much as its work.
    """
    entries = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return _compile(function, _Subkernel, _nrt=False, forceinline=True, **entries)


def callback(function: Callable[..., None], *arguments: Any) -> Any:
    """Compile now, for arguments of these Numba types. Kernels `call` the result's `address`."""
    settings = {"_nrt": False, "error_model": "numpy"}
    compiled: Any = CFunc(function, (arguments, numba.void), {}, settings)
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function, settings)
        # Machine code is found by name, and closures from one source would share theirs.
        function.__qualname__ += compiled._cache.build
    with _collector_paused():
        compiled.compile()
    return compiled


def _compile(function: Function, dispatcher: type, **settings: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **settings)(function)
    if type(compiled) is CPUDispatcher:  # Not so under NUMBA_DISABLE_JIT.
        compiled.__class__ = dispatcher
    # RuntimeError: neither the install folder nor the user's cache can be written.
    with suppress(RuntimeError):
        compiled._cache = KernelCache(function, settings)
    return cast(Function, compiled)


@contextmanager
def _collector_paused() -> Iterator[None]:
    """The compiler makes millions of small objects, which set off one collection after another."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
