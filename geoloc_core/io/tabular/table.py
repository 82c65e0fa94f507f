"""A table whose columns have our names, and whose errors say where they are."""

from collections.abc import Callable, Collection, Mapping
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
from attrs import Factory, define, evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular import formats
from geoloc_core.io.tabular.headers import Vocabulary
from geoloc_core.io.tabular.sources import FilePath, decode, read_bytes, source_name

TableSource: TypeAlias = FilePath | pd.DataFrame | Mapping[str, Any]

_MISSING = (
    "",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "null",
    "none",
    "nil",
    "nat",
    "<na>",
    "-",
    "–",
    "—",
    "\\n",
)
_GROUPED = r"[-+]?[1-9]\d{{0,2}}(?:{0}\d{{3}})+"
_FORMULA_GUARD = r"^'('*[=+\-@])"


@frozen(kw_only=True)
class Dialect:
    """What a file cannot say about itself."""

    columns: Mapping[str, str] = Factory(dict)
    units: Mapping[str, str] = Factory(dict)
    encoding: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    sheet: str | None = None

    def shared(self) -> "Dialect":
        """What holds for the run's other tables too, such as its truth."""
        return Dialect(date_order=self.date_order)


@define(slots=False)
class Table:
    source: str
    columns: dict[str, pd.Series]
    headers: dict[str, str]
    """What the file calls each column."""

    rows: Array
    all_headers: list[str] = Factory(list)
    delimiter: str = ""
    decimal: str | None = None
    name_columns: Collection[str] = ()

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    def fail(self, index: Any, column: str, complaint: str) -> NoReturn:
        header = self.headers.get(column, column)
        raise InputError(f"{self.source}, row {self.rows[index]}, column {header}: {complaint}")

    def require(self, holds: Array, column: str, complaint: str | Callable[[str], str]) -> None:
        """Fail at the first row where `holds` is false. A callable is given the cell as typed."""
        if not holds.all():
            index = int(np.argmin(holds))
            cell = str(self.text(column).iloc[index]) if column in self else ""
            self.fail(index, column, complaint if isinstance(complaint, str) else complaint(cell))

    def need(self, *columns: str) -> None:
        for column in columns:
            if column not in self:
                raise InputError(
                    f"{self.source}: has no column {column}; its header is "
                    f"{', '.join(self.all_headers)[:200]}. Add it, or give --column {column}=NAME."
                )

    def take(self, chosen: Array) -> "Table":
        columns = {
            name: cells.iloc[chosen].reset_index(drop=True) for name, cells in self.columns.items()
        }
        return evolve(self, columns=columns, rows=self.rows[chosen])

    def text(self, column: str) -> pd.Series:
        return as_text(self.columns[column])

    def identifiers(self, column: str) -> tuple[Array, Array]:
        """Each row's number (-1 if its cell is empty), and the names in order of appearance."""
        numbers, names = pd.factorize(self.columns[column])
        cleaned = as_text(pd.Series(names))
        if self.delimiter:
            cleaned = cleaned.str.replace(_FORMULA_GUARD, r"\1", regex=True)
        merged, names = pd.factorize(cleaned.mask(cleaned == ""))
        return np.append(merged, -1)[numbers], np.asarray(names, dtype=object)

    def names(self, column: str) -> Array:
        """Each row's identifier, or an empty one."""
        codes, names = self.identifiers(column)
        return np.append(names, "")[codes]

    def numbers(self, column: str, positive: bool = False) -> Array:
        """NaN where the cell is empty, or the column is absent."""
        if column not in self:
            return np.full(len(self), np.nan)
        cells = self.columns[column]
        if cells.dtype.kind in "iuf":
            values = cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        else:
            plain = self.numerals(column)
            values = plain.astype("float64[pyarrow]").to_numpy(float, na_value=np.nan, copy=True)
        cure = "Give a number, or leave the cell empty."
        self.require(~np.isinf(values), column, lambda cell: f"{cell!r} is infinite. {cure}")
        if positive:
            self.require(
                ~(values <= 0), column, lambda cell: f"{cell} is not above zero. Correct it."
            )
        return values

    def present(self, column: str) -> pd.Series:
        """The cells as text, with every spelling of "not measured" as missing."""
        text = self.text(column)
        return text.mask(text.str.lower().isin(_MISSING))

    def numerals(self, column: str) -> pd.Series:
        """The cells as text with a decimal point and nothing but the number."""
        text = self.present(column)
        plain = r"-?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?"
        if not _all_match(text, plain).all() or self._table_decimal == ",":
            text = text.str.replace("[−–]", "-", regex=True).str.replace("^['+]|°$", "", regex=True)
            spaces = "[ \u00a0\u202f\u2009'\u2019]"
            grouped = _all_match(text, _GROUPED.format(spaces) + r"(?:[.,]\d*)?")
            text = self._with_point(
                text.mask(grouped, text.str.replace(spaces, "", regex=True)), column
            )
            self.require(_all_match(text, plain), column, _not_a_number)
        return text

    def _with_point(self, text: pd.Series, column: str) -> pd.Series:
        mark = self.decimal or _decimal_mark(text) or self._table_decimal
        if mark is None and self.delimiter == ";" and text.str.contains(",").any():
            mark = ","
        if mark is None:
            self.require(
                ~text.str.contains(",").fillna(False).to_numpy(bool)
                | ~_all_match(text, r"[-\d,]+"),
                column,
                lambda cell: (
                    f"the comma in {cell!r} could mark decimals or thousands. "
                    "Say which with --decimal , or --decimal ."
                ),
            )
            return text
        other = "," if mark == "." else "."
        grouped = _all_match(text, _GROUPED.format(f"[{other}]") + rf"(?:[{mark}]\d*)?")
        return text.mask(grouped, text.str.replace(other, "")).str.replace(mark, ".")

    @cached_property
    def _table_decimal(self) -> str | None:
        """The decimal mark that the columns agree on, if the table has commas at all."""
        texts = [
            self.text(name)
            for name, cells in self.columns.items()
            if cells.dtype.kind not in "iufM" and name not in self.name_columns
        ]
        if self.decimal or not any(text.str.contains(",", regex=False).any() for text in texts):
            return self.decimal
        marks = {_decimal_mark(text) for text in texts} - {None}
        return marks.pop() if len(marks) == 1 else None


def read_table(
    source: TableSource,
    vocabulary: Vocabulary,
    dialect: Dialect,
    notes: list[str],
    role: str = "the table",
    strict: bool = False,
) -> Table:
    """Read a file, standard input, a DataFrame or a mapping of arrays. Blank rows are skipped."""
    if dialect.decimal not in (None, ".", ","):
        raise InputError(f"The decimal mark is . or , and not {dialect.decimal!r}.")
    name, grid = _grid(source, vocabulary, dialect, notes, role)
    columns, headers = {}, {}
    for ours, positions in vocabulary.match(grid.headers, name, strict).items():
        first, *rest = (grid.cells.iloc[:, at].reset_index(drop=True) for at in positions)
        columns[ours] = as_text(first).str.cat([*map(as_text, rest)], sep="/") if rest else first
        headers[ours] = "+".join(grid.headers[at].strip() for at in positions)
    table = Table(
        name,
        columns,
        headers,
        grid.rows,
        grid.headers,
        grid.delimiter,
        dialect.decimal,
        vocabulary.identifiers,
    )
    return _without_filler(table, grid, notes)


def as_text(cells: pd.Series) -> pd.Series:
    """Trimmed text, empty where missing. Whole numbers that pandas made floats lose their `.0`."""
    text = cells.astype("string[pyarrow]").fillna("")
    if cells.dtype.kind == "f":
        return text.str.removesuffix(".0")
    return text.str.strip().str.strip("\ufeff\u200b")


def _grid(
    source: TableSource, vocabulary: Vocabulary, dialect: Dialect, notes: list[str], role: str
) -> tuple[str, formats.Grid]:
    if isinstance(source, pd.DataFrame):
        return role, formats.from_frame(source)
    if isinstance(source, Mapping | np.ndarray):
        try:
            return role, formats.from_frame(pd.DataFrame(source))
        except ValueError as error:
            raise InputError(f"{role}: the columns do not form a table ({error}).") from None
    name, data = source_name(source), read_bytes(source)
    if data.startswith(b"PK\x03\x04"):
        return name, formats.from_workbook(data, name, vocabulary, notes)
    if data.startswith(b"PAR1"):
        return name, formats.from_parquet(data, name)
    text = decode(data, name, dialect.encoding, notes)
    del data
    if vocabulary.from_json and text.lstrip().startswith("{"):
        return name, formats.from_frame(vocabulary.from_json(text, name))
    return name, formats.from_text(text, name, vocabulary)


def _without_filler(table: Table, grid: formats.Grid, notes: list[str]) -> Table:
    """Drop blank rows, and with a note, comments and repeats of the header."""
    if not table.columns:
        return table
    blank, repeat = np.ones((2, len(table)), dtype=bool)
    for column, cells in table.columns.items():
        suspects = np.flatnonzero(blank | repeat)
        if cells.dtype.kind in "iufM":
            blank[suspects] &= cells.iloc[suspects].isna().to_numpy(bool)
            repeat[:] = False
        else:
            text = as_text(cells.iloc[suspects])
            blank[suspects] &= (text == "").to_numpy(bool)
            repeat[suspects] &= (text == table.headers[column]).to_numpy(bool)
    if grid.delimiter:
        repeat |= grid.cells.iloc[:, 0].str.match(r"\s*#(?:\s|#|$)").fillna(False).to_numpy(bool)
    if repeat.any():
        notes.append(left_out(table, repeat, "are comments or repeat the header"))
    return table.take(~(blank | repeat)) if (blank | repeat).any() else table


def left_out(table: Table, which: Array, because: str) -> str:
    """The note that accounts for rows that are not used."""
    rows = table.rows[which]
    some = ", ".join(map(str, rows[:5])) + ", …" * (len(rows) > 5)
    return f"{table.source}: left out {len(rows)} of {len(table)} rows ({some}) that {because}."


def _all_match(text: pd.Series, pattern: str) -> Array:
    return text.str.fullmatch(pattern).fillna(True).to_numpy(bool)


def _decimal_mark(text: pd.Series) -> str | None:
    """The decimal mark, if some cell proves it and none contradicts it."""
    proven = set()
    for mark, other in (",.", ".,"):
        number = text.str.fullmatch(rf"-?[\d{other}]*[{mark}]\d+(?:[eE][-+]?\d+)?")
        if (number & ~text.str.fullmatch(_GROUPED.format(f"[{mark}]"))).any():
            proven.add(mark)
        if text.str.fullmatch(rf"-?\d{{1,3}}(?:[{other}]\d{{3}}){{2,}}").any():
            proven.add(mark)
    return proven.pop() if len(proven) == 1 else None


def _not_a_number(cell: str) -> str:
    what = "infinite" if "inf" in cell.lower() else "not a number"
    return (
        f"{cell[:40]!r} is {what}. Give a number, or leave the cell empty if it was not measured."
    )
