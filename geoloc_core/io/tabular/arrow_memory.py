"""Letting NumPy reuse the memory that Arrow has finished with."""

from collections.abc import Iterator
from contextlib import contextmanager

import pyarrow


@contextmanager
def shared_heap() -> Iterator[None]:
    """Arrow's own allocator keeps what it frees, which comes to several times a file's size."""
    before = pyarrow.default_memory_pool()
    pyarrow.set_memory_pool(pyarrow.system_memory_pool())
    try:
        yield
    finally:
        pyarrow.set_memory_pool(before)
