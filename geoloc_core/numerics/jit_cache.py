"""A cache of machine code that cannot be stale or damaged.

Numba's own notices changes to a kernel's file alone, although the kernels that it calls and the
constants that it reads are compiled into it. It also trusts whatever its files hold. Here a file
is named after everything that went into it, and begins with a checksum. Anything amiss is a miss.
"""

import hashlib
import pickle
import secrets
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps
from numba.extending import _Intrinsic

from geoloc_core.base.version import __version__

_CHECKSUM_BYTES = hashlib.sha256().digest_size
# Packages that their version stands for.
_VERSIONED = ("numpy", "numba", "llvmlite")


class KernelCache(FunctionCache):
    def __init__(self, function: Any, settings: dict[str, Any]) -> None:
        super().__init__(function)
        self._settings = sorted(settings.items())

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            content = self._file(sig, target_context.codegen()).read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() != checksum:
                return None
            return self._impl.rebuild(target_context, pickle.loads(payload))
        except (OSError, ImportError, AttributeError):  # The last two: a pickled class has moved.
            return None

    def save_overload(self, sig: Any, data: Any) -> None:
        if not self._impl.check_cachable(data):
            return
        file, payload = self._file(sig, data.codegen), dumps(self._impl.reduce(data))
        draft = file.with_suffix(f".{secrets.token_hex(6)}.tmp")
        with suppress(OSError):  # A full disk costs the next run its time, and nothing else.
            try:
                self._impl.locator.ensure_cache_path()
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(file)
                for other in self._files():
                    if self.build not in other.name:
                        other.unlink()
            finally:
                draft.unlink(missing_ok=True)

    def flush(self) -> None:
        for file in self._files():
            file.unlink(missing_ok=True)

    def _files(self) -> list[Path]:
        return list(Path(self.cache_path).glob(f"{self._impl.filename_base}.*.nbc"))

    def _file(self, signature: Any, codegen: Any) -> Path:
        arguments = getattr(signature, "args", signature)
        call = _digest([*map(_type_text, arguments), codegen.magic_tuple(), self._settings])
        return Path(self.cache_path, f"{self._impl.filename_base}.{self.build}.{call}.nbc")

    @cached_property
    def build(self) -> str:
        """Not known before the first call, since a kernel may call one that is defined after it."""
        versions = [__version__, numba.__version__, np.__version__]
        return _digest([*versions, *_ingredients(self._py_func, set())])


def _digest(parts: list[Any]) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _type_text(kind: Any) -> Any:
    """Numba's name for a named tuple has neither its module nor its fields."""
    if hasattr(kind, "instance_class") and hasattr(kind, "fields"):
        return kind.instance_class.__module__, str(kind), kind.fields, [*map(_type_text, kind)]
    return str(kind)


def _ingredients(item: Any, seen: set[int], names: tuple[str, ...] = ()) -> Iterator[Any]:
    """What the compiler takes from an object: code, and all that the code refers to."""
    if hasattr(item, "py_func"):
        yield sorted(item.targetoptions.items())
        item = item.py_func
    elif isinstance(item, _Intrinsic):
        item = item._defn
    if isinstance(item, FunctionType) and id(item) not in seen:
        seen.add(id(item))
        codes = list(_with_nested(item.__code__))
        names = tuple(name for code in codes for name in code.co_names)
        constants = [c for code in codes for c in code.co_consts if not isinstance(c, CodeType)]
        yield names, [code.co_code for code in codes]
        referred = [item.__globals__[name] for name in names if name in item.__globals__]
        captured = [cell.cell_contents for cell in item.__closure__ or ()]
        for part in (*constants, *referred, *captured, item.__defaults__):
            yield from _ingredients(part, seen, names)
    elif isinstance(item, ModuleType) and item.__name__.partition(".")[0] not in _VERSIONED:
        for name in (name for name in names if name in vars(item)):
            yield from _ingredients(vars(item)[name], seen, tuple(n for n in names if n != name))
    elif isinstance(item, tuple):
        yield len(item)
        for part in item:
            yield from _ingredients(part, seen, names)
    elif isinstance(item, np.ndarray):
        yield item.dtype.str, item.shape, item.tobytes()
    elif isinstance(item, type):
        yield item.__module__, item.__name__, getattr(item, "_fields", ())
    elif isinstance(item, int | float | complex | str | np.generic):
        yield item


def _with_nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_nested(constant)
