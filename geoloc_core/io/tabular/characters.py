"""One look at all the bytes of a column, which can spare a search of every cell."""

import pandas as pd
import pyarrow

VISIBLE = bytes(range(ord("!"), ord("~") + 1))
"""ASCII without spaces and control characters."""


def made_of(text: pd.Series, alphabet: bytes) -> bool:
    """True only if no cell of this Arrow column has any other byte.

    It may be false for a slice, if the rest of the column has one.
    """
    cells = pyarrow.array(text.array)
    buffers = (chunk.buffers()[2] for chunk in getattr(cells, "chunks", [cells]))
    return not any(data.to_pybytes().translate(None, alphabet) for data in buffers if data)


def all_but(excluded: bytes) -> bytes:
    return bytes(range(256)).translate(None, excluded)
