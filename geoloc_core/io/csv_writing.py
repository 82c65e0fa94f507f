"""Tables as CSV: what `DataFrame.to_csv` writes, several times faster, and with text kept text."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
from pyarrow import compute

from geoloc_core.io.tabular.arrow_memory import shared_heap

# Between these, Arrow and Python both write a number without an exponent.
_LEAST_PLAIN, _MOST_PLAIN = 1e-4, 1e10
_ROWS_AT_ONCE = 8192


@shared_heap()
def csv_text(frame: pd.DataFrame, verbatim: Iterable[str] = ()) -> str:
    """CSV in which text that a spreadsheet would run as a formula has a `'` before it.

    Our own reader takes that off again. The `verbatim` columns hold numbers written as text.
    """
    pieces, verbatim = [frame.iloc[:0].to_csv(index=False, lineterminator="\n")], set(verbatim)
    for start in range(0, len(frame), _ROWS_AT_ONCE):
        part = frame.iloc[start : start + _ROWS_AT_ONCE]
        cells = [_cells(column, name in verbatim).fill_null("") for name, column in part.items()]
        lines = compute.binary_join_element_wise(*cells, ",").to_pylist()
        # A lone empty cell would make a blank line.
        pieces.append("\n".join([line or '""' for line in lines]) + "\n")
    if len(frame) > _ROWS_AT_ONCE:
        # The whole text will not fit in any of the gaps that earlier work has left in the heap.
        pyarrow.default_memory_pool().release_unused()
    return "".join(pieces)


def _cells(column: pd.Series, verbatim: bool) -> Any:
    if column.dtype == np.float64:
        return _numerals(column.to_numpy())
    if column.dtype.kind in "iu":
        return pyarrow.array(column).cast("string")
    text = pyarrow.array(column.astype("string[pyarrow]").array).cast("string")
    if column.dtype.kind in "OU" and not verbatim:
        risky = compute.and_not(
            compute.match_substring_regex(text, r"^'*[=+\-@\t\r]"),
            compute.match_substring_regex(text, r"^-\d+(?:\.\d+)?$"),
        )
        text = compute.if_else(risky, compute.binary_join_element_wise("'", text, ""), text)
    needs_quotes = compute.match_substring_regex(text, '[,"\r\n]')
    quoted = compute.binary_join_element_wise(
        '"', compute.replace_substring(text, '"', '""'), '"', ""
    )
    return compute.if_else(needs_quotes, quoted, text)


def _numerals(values: Any) -> Any:
    """The shortest that read back exactly, spelled as Python spells them."""
    text, size = pyarrow.array(values, from_pandas=True).cast("string"), np.abs(values)
    if (whole := values == np.rint(values)).any():
        text = compute.if_else(whole, compute.binary_join_element_wise(text, ".0", ""), text)
    if (extreme := (size >= _MOST_PLAIN) | ((size < _LEAST_PLAIN) & (size > 0))).any():
        spelled = pyarrow.array(list(map(repr, values[extreme].tolist())))
        text = compute.replace_with_mask(text, pyarrow.array(extreme), spelled)
    return text
