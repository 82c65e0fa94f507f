"""A table whose columns have our names, and whose errors say where they are."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd
import pyarrow
from attrs import Factory, define, evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, RowError, first_few
from geoloc_core.io.tabular import formats, numerals, units
from geoloc_core.io.tabular.characters import VISIBLE, made_of
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.headers import Heading, Vocabulary
from geoloc_core.io.tabular.sources import FilePath

TableSource: TypeAlias = FilePath | pd.DataFrame | Mapping[str, Any]

_MISSING = ("", *"na n/a #n/a n.a. null none nil nat <na> - – — \\n".split())  # noqa: SIM905
_FORMULA_GUARD = r"^'('*[=+\-@])"


@define(slots=False, kw_only=True)
class Table:
    source: str
    columns: dict[str, pd.Series]
    headings: dict[str, Heading]
    rows: Array
    vocabulary: Vocabulary
    dialect: Dialect
    grid: formats.Grid
    """What the file is like. Its cells are not kept."""

    parts: dict[str, list[tuple[Heading, pd.Series]]] = Factory(dict)
    """The columns behind each one that the user joined with `+`."""
    settled: set[int] = Factory(set)
    """The places of the headers that have served their purpose, though no column holds them."""

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, column: str) -> bool:
        return column in self.columns

    @property
    def all_headers(self) -> list[str]:
        return self.grid.headers

    def header(self, column: str) -> str:
        """What the file calls a column."""
        return self.headings[column].text if column in self.headings else column

    def unused_headers(self) -> list[str]:
        joined = (heading for name in self.parts if name in self for heading, _ in self.parts[name])
        headings = (*(self.headings[name] for name in self.columns), *joined)
        used = self.settled | {heading.position for heading in headings}
        return [h.strip() for at, h in enumerate(self.all_headers) if at not in used and h.strip()]

    def is_tentative(self, column: str) -> bool:
        return column in self and self.headings[column].tentative

    def has_optional(self, column: str) -> bool:
        """Whether it has the column in the reader's own sense, which a plugin has not taken."""
        return column in self and column in self.vocabulary.optional

    def drop(self, *columns: str) -> None:
        """Count these columns as unused."""
        for column in columns:
            self.columns.pop(column, None)

    def settle(self, *columns: str) -> None:
        """Count these columns as used, whatever becomes of them."""
        self.settled = self.settled | {
            self.headings[name].position for name in columns if name in self.headings
        }

    def add(self, column: str, cells: pd.Series, heading: Heading | None = None) -> None:
        self.columns[column] = cells
        self.headings[column] = heading or Heading(text=column, position=-1)

    def rename(self, old: str, new: str) -> None:
        self.columns[new] = self.columns.pop(old)
        self.headings[new] = evolve(self.headings.pop(old), tentative=False)

    def fail(self, index: Any, column: str, complaint: str) -> NoReturn:
        rest = f", column {self.header(column)}: {complaint}{self.grid.caveat}"
        raise RowError.at(self.source, self.rows[index], rest)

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
                    f"{self.grid.caveat}"
                )

    def take(self, chosen: Array) -> "Table":
        def some(cells: pd.Series) -> pd.Series:
            return cells.iloc[chosen].reset_index(drop=True)

        return evolve(
            self,
            columns={name: some(cells) for name, cells in self.columns.items()},
            headings=dict(self.headings),
            rows=self.rows[chosen],
            parts={name: [(h, some(c)) for h, c in parts] for name, parts in self.parts.items()},
        )

    def names_only(self) -> "Table":
        """With the same columns, but cells only in those of identifiers, to save memory."""
        blank = pd.Series(pd.arrays.ArrowExtensionArray(pyarrow.nulls(len(self))))
        named = self.vocabulary.identifiers
        columns = {name: cells if name in named else blank for name, cells in self.columns.items()}
        return evolve(self, columns=columns, parts={})

    def text(self, column: str) -> pd.Series:
        return as_text(self.columns[column])

    def identifiers(self, column: str) -> tuple[Array, Array]:
        """Each row's number (-1 if its cell is empty), and the names in order of appearance."""
        cells = self.columns[column]
        if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iu":  # Nothing to clean.
            numbers, names = pd.factorize(cells.to_numpy())
            return numbers, names.astype(str).astype(object)
        numbers, names = pd.factorize(cells)
        cleaned = as_text(pd.Series(names))
        if self.grid.delimiter:
            cleaned = cleaned.str.replace(_FORMULA_GUARD, r"\1", regex=True)
        merged, names = pd.factorize(cleaned.mask(cleaned == ""))
        return np.append(merged, -1)[numbers], np.asarray(names, dtype=object)

    def names(self, column: str) -> Array:
        """Each row's identifier, or an empty one."""
        codes, names = self.identifiers(column)
        return np.append(names, "")[codes]

    def unit(self, column: str) -> str:
        """The unit of a column's cells: as stated, or else the one that the reader wants."""
        heading = self.headings[column]
        if heading.unit and heading.wanted and units.factor(heading.unit, heading.wanted) is None:
            raise InputError(
                f"{self.source}: {heading.unit!r} is not a unit for the column {heading.text!r}. "
                f"Say which it is in with --unit '{heading.text}=UNIT': "
                f"{units.choices(heading.wanted)}."
            )
        return heading.unit if heading.unit and heading.wanted else heading.wanted

    def numbers(self, column: str, positive: bool = False) -> Array:
        """In the reader's unit. NaN where the cell is empty, or the column is absent."""
        if column not in self:
            return np.full(len(self), np.nan)
        heading, unit = self.headings[column], self.unit(column)
        in_degrees = units.factor(unit, "degrees") == 1
        values = self._degrees(column) if in_degrees else self.as_written(column)
        with np.errstate(over="ignore"):
            values = units.convert(values, unit, heading.wanted) if heading.converted else values
        values = 0.0 - values if heading.negated else values
        cure = "Give a number, or leave the cell empty."
        self.require(~np.isinf(values), column, lambda cell: f"{cell!r} is infinite. {cure}")
        if positive:
            self.require(
                ~(values <= 0), column, lambda cell: f"{cell} is not above zero. Correct it."
            )
        return values

    def as_written(self, column: str) -> Array:
        """The numbers in a column, in its own unit."""
        cells = self.columns[column]
        if cells.dtype.kind in "iuf":
            return cells.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return numerals.floats(self.numerals(column))

    def present(self, column: str) -> pd.Series:
        """The cells as text, with every spelling of "not measured" as missing."""
        text = self.text(column)
        return text.mask(text.str.lower().isin(_MISSING))

    def numerals(self, column: str, text: pd.Series | None = None) -> pd.Series:
        """The cells, or `text` in their place, with a decimal point and nothing but the number."""
        text = self.present(column) if text is None else text
        if not numerals.all_match(text, numerals.PLAIN).all() or self._table_decimal == ",":
            text = self._with_point(numerals.tidied(text), column)
            self.require(numerals.all_match(text, numerals.PLAIN), column, _not_a_number)
        return text

    def _degrees(self, column: str) -> Array:
        if self.columns[column].dtype.kind in "iuf":
            values = self.as_written(column)
        elif numerals.all_match(text := self.present(column), numerals.PLAIN).all():
            values = numerals.floats(text if self._table_decimal != "," else self.numerals(column))
        else:
            marked = text.str.contains(r"(?i)^[nsew]|[nsew]$|\d[^\d.,e]+\d").fillna(False)
            angles, letters = numerals.sexagesimal(text[marked])
            typed = np.flatnonzero(marked.to_numpy(bool))[~np.isnan(angles)]
            values = numerals.floats(self.numerals(column, text.mask(text.index.isin(typed))))
            values[typed], letters = angles[~np.isnan(angles)], letters[~np.isnan(angles)]
            allowed = {"lat": "NS", "lon": "EW"}.get(column[-3:], "EW" * (column == "declination"))
            for index in typed[~np.isin(letters, ["", *allowed])][:1]:
                cure = "Check that lat and lon are not swapped." if allowed else "Give degrees."
                self.fail(index, column, f"{text[index]!r} has a letter that does not fit. {cure}")
        if column.endswith(("lat", "lon")) and {"s", "south", "w", "west"}.intersection(
            self.headings[column].qualifiers
        ):
            cure = "Take the direction out of the header, and make south and west negative."
            self.require(~(values < 0), column, f"has a sign as well as a direction. {cure}")
            return -values
        return values

    def _with_point(self, text: pd.Series, column: str) -> pd.Series:
        mark = self.dialect.decimal or numerals.decimal_mark(text) or self._table_decimal
        if mark is None and self.grid.delimiter == ";" and text.str.contains(",").any():
            mark = ","
        if mark is not None:
            return numerals.with_point(text, mark)
        self.require(
            ~text.str.contains(",").fillna(False).to_numpy(bool)
            | ~numerals.all_match(text, r"[-\d,]+"),
            column,
            lambda cell: (
                f"the comma in {cell!r} could mark decimals or thousands. "
                "Say which with --decimal , or --decimal ."
            ),
        )
        return text

    @cached_property
    def _table_decimal(self) -> str | None:
        """The decimal mark that the columns agree on, if there is any sign that it is a comma."""
        texts = [
            self.text(name)
            for name, cells in self.columns.items()
            if cells.dtype.kind not in "iufM"
            and name not in self.vocabulary.identifiers
            and not (self.is_tentative(name) and name in self.vocabulary.optional)
        ]
        stated = self.dialect.decimal
        # 4.921.000 shows that 611.500 in the next column has no decimals either.
        sign = "," if self.grid.delimiter == "," else r",|\.\d{3}\.\d"
        if stated or not any(text.str.contains(sign, regex=sign != ",").any() for text in texts):
            return stated
        marks = {numerals.decimal_mark(text) for text in texts} - {None}
        return marks.pop() if len(marks) == 1 else None


def as_text(cells: pd.Series) -> pd.Series:
    """Trimmed text, empty where missing. Whole numbers that pandas made floats lose their `.0`."""
    text = cells.astype("string[pyarrow]").fillna("")
    if cells.dtype.kind == "f":
        return text.str.removesuffix(".0")
    return text if made_of(text, VISIBLE) else text.str.strip().str.strip("\ufeff\u200b")


def left_out(table: Table, which: Array, because: str) -> str:
    """The note that accounts for rows that are not used."""
    rows = pd.unique(table.rows[which])  # Some layouts have several detections in a row.
    some = first_few(rows[:6], 5)
    return f"{table.source}: left out {which.sum()} of {len(table)} rows ({some}) that {because}."


def _not_a_number(cell: str) -> str:
    what = "infinite" if "inf" in cell.lower() else "not a number"
    return (
        f"{cell[:40]!r} is {what}. Give a number, or leave the cell empty if it was not measured."
    )
