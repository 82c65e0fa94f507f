"""From a file, standard input or a DataFrame to a table whose columns have our names."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from attrs import evolve

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError, suggest
from geoloc_core.io.tabular import formats, units
from geoloc_core.io.tabular.characters import all_but, made_of
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.headers import Heading, Vocabulary, bare_name, fold
from geoloc_core.io.tabular.sources import decode, read_bytes, source_name
from geoloc_core.io.tabular.table import Table, TableSource, as_text, left_out
from geoloc_core.io.tabular.workbooks import check_sheets, from_workbook


class Loaded(NamedTuple):
    """A file's content, for a reader that needs a second look: a pipe can be read only once."""

    name: str
    data: bytes
    lines: Array | None = None
    """For an excerpt of a text, the number that each of its lines has in the whole."""


def load(source: TableSource | Loaded) -> TableSource | Loaded:
    if isinstance(source, pd.DataFrame | Mapping | np.ndarray | Loaded):
        return source
    return Loaded(source_name(source), read_bytes(source))


def read_table(
    source: TableSource | Loaded,
    vocabulary: Vocabulary,
    dialect: Dialect,
    notes: list[str],
    role: str = "the table",
    strict: bool = False,
) -> Table:
    """Blank rows are skipped. If `strict`, the table must have every header that is renamed."""
    name, grid = _grid(load(source), vocabulary, dialect, notes, role)
    columns, headings, parts = {}, {}, {}
    for ours, matched in vocabulary.match(grid.headers, name, strict).items():
        matched = [with_stated_unit(ours, h, vocabulary, dialect, name) for h in matched]
        first, *rest = cells = [grid.cells[h.position].reset_index(drop=True) for h in matched]
        columns[ours], headings[ours] = first, matched[0]
        if rest:
            columns[ours] = as_text(first).str.cat([*map(as_text, rest)], sep="/")
            headings[ours] = evolve(matched[0], text="+".join(h.text for h in matched))
            parts[ours] = list(zip(matched, cells, strict=True))
    table = Table(
        source=name,
        columns=columns,
        headings=headings,
        rows=grid.rows,
        vocabulary=vocabulary,
        dialect=dialect,
        grid=grid._replace(cells=pd.DataFrame()),
        parts=parts,
    )
    return _without_filler(table, grid, notes)


def check_dialect(dialect: Dialect, tables: Sequence[Table]) -> None:
    """Fail if a flag names a column or a sheet that none of these tables has."""
    headers = [header for table in tables for header in table.all_headers]
    for ours in dialect.columns:
        if not any(table.vocabulary.knows(ours) for table in tables):
            hint = suggest(ours, [name for table in tables for name in table.vocabulary.units])
            raise InputError(f"--column: geoloc has no column {ours!r}. {hint}")
    Vocabulary({}, dialect.columns).match(headers, tables[0].source, strict=True)
    for key in dialect.units:
        if not any(_takes_unit(table, key) for table in tables):
            names = [t.header(name) for t in tables for name, h in t.headings.items() if h.wanted]
            raise InputError(
                f"--unit: no column that is read as a quantity is called {key!r}. "
                f"{suggest(key, names)} Name any other with --column first."
            )
    if dialect.sheet is not None:
        present = [title for table in tables for title in table.grid.sheets]
        check_sheets(dialect.sheet, present, [table.grid.sheet or "" for table in tables])


def _takes_unit(table: Table, key: str) -> bool:
    joined = [(ours, heading) for ours, parts in table.parts.items() for heading, _ in parts]
    return any(
        _is_called(key, ours, heading, table.vocabulary)
        for ours, heading in (*table.headings.items(), *joined)
    )


def _is_called(key: str, ours: str, heading: Heading, vocabulary: Vocabulary) -> bool:
    by_header = fold(key) in (fold(heading.text), bare_name(heading.text))
    by_meaning = bare_name(key) == fold(key) and vocabulary.our_name(key) == ours
    return by_header or (by_meaning and bool(heading.wanted))


def with_stated_unit(
    ours: str, heading: Heading, vocabulary: Vocabulary, dialect: Dialect, source: str
) -> Heading:
    """`--unit` speaks where the header does not, and overrules only a header that it quotes."""
    keys = [key for key in dialect.units if _is_called(key, ours, heading, vocabulary)]
    if not keys:
        return heading
    key = max(keys, key=lambda key: fold(key) == fold(heading.text))
    stated = evolve(heading, unit=str(dialect.units[key]).strip().casefold(), tentative=False)
    if not heading.wanted:
        return stated
    if units.factor(stated.unit, heading.wanted) is None:
        cure = f"Give one of {units.choices(heading.wanted)}."
        other = vocabulary.our_name(f"{bare_name(heading.text)} ({stated.unit})")
        if other not in (None, ours):
            cure += f" Or add --column '{other}={heading.text}'."
        raise InputError(f"--unit {key}: {stated.unit!r} is not a unit for {ours}. {cure}")
    known = units.quantity(heading.unit) == units.quantity(heading.wanted)
    if known and units.differ(heading.unit, stated.unit) and fold(key) != fold(heading.text):
        raise InputError(
            f"{source}: the header {heading.text!r} and --unit {key}={stated.unit} disagree. "
            f"Add --unit '{heading.text}=UNIT' to say which unit that column is in."
        )
    return stated


def _grid(
    source: TableSource | Loaded,
    vocabulary: Vocabulary,
    dialect: Dialect,
    notes: list[str],
    role: str,
) -> tuple[str, formats.Grid]:
    if isinstance(source, pd.DataFrame):
        return role, formats.from_frame(source)
    if not isinstance(source, Loaded):
        try:
            return role, formats.from_frame(pd.DataFrame(source))
        except ValueError as error:
            raise InputError(f"{role}: the columns do not form a table ({error}).") from None
    name, data, lines = source
    if data.startswith(b"PK\x03\x04"):
        return name, from_workbook(data, name, vocabulary, dialect.sheet, notes)
    if data.startswith(b"PAR1"):
        from geoloc_core.io.tabular.parquet import from_parquet

        return name, from_parquet(data, name, vocabulary)
    text = decode(data, name, dialect.encoding, notes)
    if vocabulary.from_json and text.lstrip().startswith("{"):
        return name, formats.from_frame(vocabulary.from_json(text, name))
    return name, formats.from_text(text, name, vocabulary, lines)


def _without_filler(table: Table, grid: formats.Grid, notes: list[str]) -> Table:
    """Drop blank rows, and with a note, comments and repeats of the header."""
    optional = set(table.vocabulary.optional) - set(table.vocabulary.essential)
    columns = {name: cells for name, cells in table.columns.items() if name not in optional}
    if not columns:
        return table
    blank, repeat = np.ones((2, len(table)), dtype=bool)
    for column, cells in columns.items():
        heading, cells = table.parts.get(column, [(table.headings[column], cells)])[0]
        suspects = np.flatnonzero(blank | repeat)
        if cells.dtype.kind in "iufMm":
            blank[suspects] &= cells.iloc[suspects].isna().to_numpy(bool)
            repeat[:] = False
        else:
            text = as_text(cells if len(suspects) == len(cells) else cells.iloc[suspects])
            blank[suspects] &= (text == "").to_numpy(bool)
            repeat[suspects] &= (text == heading.text).to_numpy(bool)
    if grid.delimiter and not made_of(grid.cells[0], all_but(b"#")):
        repeat |= grid.cells[0].str.match(r"\s*#(?:\s|#|$)").fillna(False).to_numpy(bool)
    if repeat.any():
        notes.append(left_out(table, repeat, "are comments or repeat the header"))
    return table.take(~(blank | repeat)) if (blank | repeat).any() else table
