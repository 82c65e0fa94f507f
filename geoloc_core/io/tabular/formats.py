"""From delimited text or a DataFrame to a header and columns of cells."""

import csv
import io
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
import pyarrow.csv

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, RowError
from geoloc_core.io.tabular.headers import Vocabulary
from geoloc_core.io.tabular.sources import check_unpacked

HEADER_WITHIN = 100
_DELIMITERS = (",", ";", "\t", "|", " ")


class Grid(NamedTuple):
    headers: list[str]
    cells: pd.DataFrame
    """Labelled by their place in `headers`. Those that nobody wants may be absent."""

    rows: Array
    """Each row's number as its author sees it."""

    delimiter: str = ""
    sheet: str | None = None
    sheets: tuple[str, ...] = ()
    caveat: str = ""
    """Sentences that may explain why something is missing, each after a space."""


def from_frame(frame: pd.DataFrame) -> Grid:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    cells = frame.set_axis(range(frame.shape[1]), axis=1)
    return Grid([str(name) for name in frame.columns], cells, np.arange(len(frame)) + 1)


def from_text(text: str, name: str, vocabulary: Vocabulary, numbers: Array | None = None) -> Grid:
    """The header is the line, and the delimiter the one, that gives the most known names.

    `numbers` are those of the lines of an excerpt, in which each line is one row.
    """
    lines = text[:1_000_000].split("\n")[:HEADER_WITHIN]
    options = [
        (index, delimiter, _split(line, delimiter))
        for delimiter in _DELIMITERS
        for index, line in enumerate(lines)
        if line.strip()
    ]
    if not options:
        raise InputError(f"{name}: is empty. It needs a header and at least one row.")

    def preference(option: tuple[int, str, list[str]]) -> tuple[int, ...]:
        index, delimiter, cells = option
        merit = vocabulary.merit(cells)
        # Spaces come last, or the words of a title could pass for a header.
        marked = delimiter != " " and len(cells) > 1 and merit.known > 0
        return merit.has_essentials, marked, merit.certain, merit.known, -index

    index, delimiter, headers = max(options, key=preference)
    if delimiter == " " or len(headers) == 1:
        # Headers that are all unknown may hold known words, as `Begin Time` does.
        widest = max((o for o in options if o[0] == index and o[1] != " "), key=lambda o: len(o[2]))
        if len(widest[2]) > 2:
            _, delimiter, headers = widest
    width = len(headers)
    check_unpacked(8 * width * text.count("\n"), len(text), name)
    content = "".join(text.split("\n", index + 1)[index + 1 :]).encode(errors="replace")
    cells = _regular_cells(content, delimiter, width)
    cells = _any_cells(content, delimiter, width) if cells is None else cells
    if numbers is not None:
        rows = numbers[index + 1 :]
        if cells is None or len(cells) != len(rows):
            # Line by line, so that a stray quote cannot swallow the rows after it.
            body = zip(text.split("\n")[index + 1 :], rows, strict=False)
            split = [_ragged_rows([line], delimiter, width, name, row)[0] for line, row in body]
            cells = pd.DataFrame(split, columns=range(width + 1), dtype="string[pyarrow]")
    else:
        if cells is None:
            split = _ragged_rows(text.split("\n")[index + 1 :], delimiter, width, name, index + 2)
            cells = pd.DataFrame(split, columns=range(width + 1), dtype="string[pyarrow]")
        rows = np.arange(len(cells)) + index + 2
    overflow = (cells.pop(width).fillna("").str.strip() != "").to_numpy(dtype=bool)
    if overflow.any():
        overflow = overflow & ~cells[0].fillna("").str.startswith("#").to_numpy(dtype=bool)
    if overflow.any():
        raise RowError.at(
            name,
            rows[overflow.argmax()],
            f": has more cells than the header's {width}. "
            f"Put quotes around any value that contains {delimiter!r}.",
        )
    return Grid(headers, cells, rows, delimiter)


def _regular_cells(content: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    """The quick way, if nothing is quoted and every row has `width` cells. It adds an empty one."""
    if delimiter == " " or b'"' in content:
        return None
    names = list(map(str, range(width)))
    try:
        table = pyarrow.csv.read_csv(
            pyarrow.py_buffer(content),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.large_string())),
        )
    except pyarrow.ArrowInvalid:
        return None
    columns = table.columns
    if b" " in content:
        columns = [pyarrow.compute.ascii_ltrim(column, " ") for column in columns]
    columns.append(pyarrow.repeat(pyarrow.scalar("", pyarrow.large_string()), len(table)))
    return pd.DataFrame(dict(enumerate(map(pd.arrays.ArrowStringArray, columns))), copy=False)


def _any_cells(content: bytes, delimiter: str, width: int) -> pd.DataFrame | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            return pd.read_csv(
                io.BytesIO(content),
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                names=range(width + 1),
                index_col=False,
                dtype="string[pyarrow]",
                na_filter=False,
                skip_blank_lines=False,
                skipinitialspace=True,
            )
    except (ValueError, pd.errors.ParserWarning):
        return None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        line = line.strip() if delimiter == " " else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _ragged_rows(
    lines: list[str], delimiter: str, width: int, name: str, first: int
) -> list[list[str]]:
    """The slow way, for rows with stray delimiters at the end, and to find a faulty row."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    try:
        for row in reader:
            rows.append([*row[:width], *[""] * (width - len(row)), "".join(row[width:])])
    except csv.Error:
        complaint = ": a quote is not closed. Close or remove it."
        raise RowError.at(name, first + len(rows), complaint) from None
    return rows
