"""Three instructions that Numba lacks: read a tuple, write one, and call an address.

Kernels that hold small vectors and matrices as tuples keep them in registers, and compile several
times faster than ones that index each element. Nothing here checks bounds.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

Vector = tuple[float, float, float]
Matrix = tuple[Vector, Vector, Vector]
VECTOR: Vector = (0.0, 0.0, 0.0)
MATRIX: Matrix = (VECTOR, VECTOR, VECTOR)


def _compiled_as(definition: Callable[..., Any]) -> Callable[[Any], Any]:
    """The decorated function says what `definition` does, and runs under NUMBA_DISABLE_JIT."""
    return lambda function: function if numba.config.DISABLE_JIT else intrinsic(definition)  # type: ignore[attr-defined]


def _read(_: Any, array: Any, index: Any, like: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.load(_item(context, builder, array, args[0], args[1], like), align=8)

    return (like(array, types.intp, like), build) if _holds(array, like) else None


def _write(_: Any, array: Any, index: Any, item: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        builder.store(args[2], _item(context, builder, array, args[0], args[1], item), align=8)

    return (types.void(array, types.intp, item), build) if _holds(array, item) else None


def _call(_: Any, address: Any, arguments: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        values = [
            _data(context, builder, kind, builder.extract_value(args[1], index))
            for index, kind in enumerate(arguments)
        ]
        function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), values)

    return types.void(types.intp, arguments), build


@_compiled_as(_read)
def read(array: Any, index: int, like: Any) -> Any:
    """`array[index]` of a C-ordered array, as a tuple that is nested as `like` is."""
    return tuple(array[index])


@_compiled_as(_write)
def write(array: Any, index: int, item: Any) -> None:
    """The reverse of `read`."""
    array[index] = np.array(item)


@_compiled_as(_call)
def call(address: int, arguments: tuple[Any, ...]) -> None:
    """Run a `callback`. Arrays arrive as pointers to their data."""
    raise RuntimeError("Only compiled code can call an address.")


def _holds(array: Any, item: Any) -> bool:
    in_order = isinstance(array, types.CPointer) or array.layout == "C"
    return in_order and all(leaf == array.dtype for leaf in _leaves(item))


def _leaves(kind: Any) -> Iterator[Any]:
    if hasattr(kind, "types"):
        for part in kind.types:
            yield from _leaves(part)
    else:
        yield types.unliteral(kind)


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    is_array = isinstance(kind, types.Array)
    return context.make_array(kind)(context, builder, value).data if is_array else value


def _item(context: Any, builder: Any, kind: Any, array: Any, index: Any, item: Any) -> Any:
    pointer = context.get_value_type(item).as_pointer()
    return builder.gep(builder.bitcast(_data(context, builder, kind, array), pointer), [index])
