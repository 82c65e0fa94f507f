"""From an .xlsx workbook to a header and columns of cells."""

import io
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geoloc_core.base import limits
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.io.tabular.formats import HEADER_WITHIN, Grid
from geoloc_core.io.tabular.headers import Merit, Vocabulary
from geoloc_core.io.tabular.sources import check_size, check_unpacked

_LAST_ROW = 1_048_576  # Excel's.


class _Header(NamedTuple):
    merit: Merit
    row: int
    cells: list[str]


def from_workbook(
    data: bytes, name: str, vocabulary: Vocabulary, sheet: str | None, notes: list[str]
) -> Grid:
    """The sheet that is asked for, or else the visible one whose header fits best."""
    try:
        unpacked = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(data)).filelist)
        check_size(unpacked, name)
        check_unpacked(unpacked, len(data), name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return _read(data, name, vocabulary, sheet, notes)
    except InputError:
        raise
    except Exception as error:  # A damaged workbook can fail anywhere in openpyxl.
        raise InputError(
            f"{name}: is not a readable .xlsx file ({error}). Save it again."
        ) from None


def check_sheets(sheet: str, present: Sequence[str], read: Sequence[str]) -> None:
    """Fail unless every sheet that `--sheet` names is among those that were `read`."""
    if not present:
        raise InputError("--sheet names a workbook's sheet, and no table is one. Leave it out.")
    for title in _asked_for(sheet, present):
        if title not in present:
            raise InputError(f"--sheet: there is no sheet {title!r}. {suggest(title, present)}")
        if title not in read:
            raise InputError(
                f"--sheet: {title!r} lacks the columns that are needed, or another named sheet has "
                "them too. Name one sheet for each table, and its columns with --column."
            )


def _asked_for(sheet: str | None, titles: Sequence[str]) -> list[str]:
    if sheet is None:
        return []
    by_fold = {title.strip().casefold(): title for title in titles}
    typed = [sheet] if sheet.strip().casefold() in by_fold else sheet.split(",")
    return [by_fold.get(title.strip().casefold(), title) for title in typed]


def _read(
    data: bytes, name: str, vocabulary: Vocabulary, sheet: str | None, notes: list[str]
) -> Grid:
    sheets = _sheets(data, values=True)
    asked = _asked_for(sheet, list(sheets))
    hidden = [t for t, s in sheets.items() if s.sheet_state != "visible" and t not in asked]
    headers = {
        title: header
        for title in sheets
        if title not in hidden and (header := _find_header(sheets[title], vocabulary))
    }
    unseen = f" Hidden sheets ({', '.join(hidden)}) are read only with --sheet." if hidden else ""
    if not headers:
        raise InputError(f"{name}: is empty. It needs a header and at least one row.{unseen}")
    title = max(
        headers, key=lambda t: (headers[t].merit.has_essentials, t in asked, headers[t].merit)
    )
    header = headers[title]
    rivals = [repr(t) for t, other in headers.items() if t != title and other.merit.has_essentials]
    if rivals and title not in asked:
        notes.append(
            f"{name}: only the sheet {title!r} was read, not {', '.join(rivals)}. "
            "Choose with --sheet NAME."
        )

    positions = [at for at, cell in enumerate(header.cells) if vocabulary.wants(cell)]
    body, gaps = {}, False
    for number, cells in _rows(sheets[title], header.row, positions, name):
        body[number] = [_cell_text(cell) for cell in cells]
        gaps = gaps or any(map(_lacks_value, cells))
    caveat = "" if header.merit.has_essentials else unseen
    if gaps and (unsaved := _unsaved_formulas(data, title, header, positions, name)):
        caveat += f" {unsaved}"
        notes.append(f"{name}: {unsaved}")
    frame = pd.DataFrame(list(body.values()), columns=positions, dtype="string[pyarrow]")
    rows = np.array(list(body), dtype=np.int64)
    return Grid(header.cells, frame, rows, sheet=title, sheets=tuple(sheets), caveat=caveat)


def _sheets(data: bytes, values: bool) -> dict[str, Any]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values)
    for sheet in book.worksheets:
        sheet.reset_dimensions()  # The stated size is often wrong, in either direction.
    return {sheet.title: sheet for sheet in book.worksheets}


def _find_header(sheet: Any, vocabulary: Vocabulary) -> _Header | None:
    options = []
    for number, row in enumerate(sheet.iter_rows(max_row=HEADER_WITHIN, values_only=True), 1):
        if filled := [at for at, value in enumerate(row) if value is not None]:
            cells = ["" if value is None else str(value) for value in row[: filled[-1] + 1]]
            options.append(_Header(vocabulary.merit(cells), number, cells))
    return max(options, key=lambda header: header.merit, default=None)


def _rows(
    sheet: Any, header_row: int, positions: Sequence[int], name: str
) -> Iterator[tuple[int, list[Any]]]:
    """The numbers and wanted cells of the rows that exist. Cells further right are never built."""
    from openpyxl.cell.read_only import EMPTY_CELL

    if not positions:
        return
    width, previous, built = positions[-1] + 1, None, 0
    rows = sheet.iter_rows(min_row=header_row + 1, max_row=_LAST_ROW, max_col=width)
    for number, row in enumerate(rows, header_row + 1):
        if row is previous:  # One tuple stands for all the rows that the file skips.
            continue
        previous, built = row, built + width
        limits.enforce(built, limits.SHEET_CELLS, f"cells in {name}", "Save the sheet as CSV.")
        cells = [row[at] for at in positions]
        if any(cell is not EMPTY_CELL for cell in cells):
            yield number, cells


def _lacks_value(cell: Any) -> bool:
    """It is in the file, with a format or a formula, but has not even empty text."""
    return cell.value is None and hasattr(cell, "row") and cell.data_type != "str"


def _unsaved_formulas(
    data: bytes, title: str, header: _Header, positions: Sequence[int], name: str
) -> str:
    """A sentence on formulas that no spreadsheet has calculated yet, if there are any."""
    values, formulas = (
        _rows(_sheets(data, values)[title], header.row, positions, name) for values in (True, False)
    )
    unsaved = [
        formula.coordinate
        for (_, cells), (_, sources) in zip(values, formulas, strict=True)
        for cell, formula in zip(cells, sources, strict=True)
        if formula.data_type == "f" and _lacks_value(cell)
    ]
    if not unsaved:
        return ""
    return (
        f"{len(unsaved)} formulas, the first in {unsaved[0]}, have no saved value and count as "
        "empty. Open the workbook in a spreadsheet, and save it again."
    )


def _cell_text(cell: Any) -> str:
    value = cell.value
    if isinstance(value, int | float) and set(cell.number_format) == {"0"} and value % 1 == 0:
        return f"{int(value):0{len(cell.number_format)}d}"  # As shown: 007.
    return "" if value is None else str(value)
