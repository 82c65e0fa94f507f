"""From CSV, .xlsx and .parquet to a header and columns of cells."""

import csv
import io
import warnings
import zipfile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.headers import Vocabulary
from geoloc_core.io.tabular.sources import check_size

_HEADER_WITHIN = 100
_DELIMITERS = (",", ";", "\t", "|", " ")


class Grid(NamedTuple):
    headers: list[str]
    cells: pd.DataFrame
    """Columns in the order of `headers`."""

    rows: Array
    """Each row's number as its author sees it."""

    delimiter: str = ""


def from_frame(frame: pd.DataFrame) -> Grid:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index()
    return Grid([str(name) for name in frame.columns], frame, np.arange(len(frame)) + 1)


def from_text(text: str, name: str, vocabulary: Vocabulary) -> Grid:
    """The header is the line, and the delimiter the one, that gives the most known names."""
    lines = text[:1_000_000].split("\n")[:_HEADER_WITHIN]
    options = [
        (index, delimiter, _split(line, delimiter))
        for delimiter in _DELIMITERS
        for index, line in enumerate(lines)
        if line.strip()
    ]
    if not options:
        raise InputError(f"{name}: is empty. It needs a header and at least one row.")
    # Spaces come last, or the words of a title could pass for a header.
    marked = [o for o in options if o[1] != " " and len(o[2]) > 1 and vocabulary.recognised(o[2])]
    index, delimiter, headers = max(
        marked or options, key=lambda option: (vocabulary.recognised(option[2]), -option[0])
    )
    width = len(headers)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", pd.errors.ParserWarning)
            cells = pd.read_csv(
                io.BytesIO(
                    "".join(text.split("\n", index + 1)[index + 1 :]).encode(errors="replace")
                ),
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
        cells = _ragged(text.split("\n")[index + 1 :], delimiter, width, name, index + 2)
    rows = np.arange(len(cells)) + index + 2
    overflow = (cells.pop(width).fillna("").str.strip() != "").to_numpy(dtype=bool)
    overflow = overflow & ~cells[0].fillna("").str.startswith("#").to_numpy(dtype=bool)
    if overflow.any():
        raise InputError(
            f"{name}, row {rows[overflow.argmax()]}: has more cells than the header's {width}. "
            f"Put quotes around any value that contains {delimiter!r}."
        )
    return Grid(headers, cells, rows, delimiter)


def from_workbook(data: bytes, name: str, vocabulary: Vocabulary, notes: list[str]) -> Grid:
    """The first sheet among those whose header has the most known names."""
    import openpyxl

    try:
        check_size(sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist), name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = {}
            for sheet in sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible"):
                sheet.reset_dimensions()
                sheets[sheet.title] = [[_cell_text(cell) for cell in row] for row in sheet.rows]
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in openpyxl.
        raise InputError(
            f"{name}: is not a readable .xlsx file ({error}). Save it again."
        ) from None
    options = [
        (vocabulary.recognised(row), title, index)
        for title, rows in sheets.items()
        for index, row in enumerate(rows[:_HEADER_WITHIN])
    ]
    if not options:
        raise InputError(f"{name}: is empty. It needs a header and at least one row.")
    score, title, index = max(options, key=lambda option: option[0])
    if len({other for points, other, _ in options if points == score}) > 1:
        notes.append(f"{name} has several sheets that could be meant; only {title!r} was read.")
    headers, *body = sheets[title][index:]
    cells = pd.DataFrame(body, dtype="string[pyarrow]").reindex(columns=range(len(headers)))
    return Grid(headers, cells, np.arange(len(body)) + index + 2)


def from_parquet(data: bytes, name: str) -> Grid:
    import pyarrow
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(io.BytesIO(data))
        check_size(8 * file.metadata.num_rows * file.metadata.num_columns, name)
        # Whole numbers with gaps would otherwise become floats, and lose nanoseconds.
        return from_frame(
            file.read().to_pandas(types_mapper={pyarrow.int64(): pd.Int64Dtype()}.get)
        )
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name}: is not a readable .parquet file ({error}).") from None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        line = line.strip() if delimiter == " " else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _ragged(lines: list[str], delimiter: str, width: int, name: str, first: int) -> pd.DataFrame:
    """The slow way, for rows with stray delimiters at the end, and to find a faulty row."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    rows = []
    try:
        for row in reader:
            rows.append([*row[:width], *[""] * (width - len(row)), "".join(row[width:])])
    except csv.Error:
        raise InputError(
            f"{name}, row {first + len(rows)}: a quote is not closed. Close or remove it."
        ) from None
    return pd.DataFrame(rows, columns=range(width + 1), dtype="string[pyarrow]")


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and set(cell.number_format) == {"0"} and value % 1 == 0:
        return f"{int(value):0{len(cell.number_format)}d}"  # As shown: 007.
    return "" if value is None else str(value)
