"""Dates and times of day as people write them, rewritten as ISO 8601."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from geoloc_core.io.tabular.table import Table

EPOCH = "1970-01-01"
TIME_OF_DAY = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s*(?:[AaPp]\.?[Mm]\.?)?\s*(?:Z|UTC|[-+][\d:]+)?"

_ISO_DATE = r"\d{4}[-/]\d\d?[-/]\d|\d{8}T"
_MONTHS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC".split()  # noqa: SIM905
_DATE = r"^((?:[0-9]{1,4}|[A-Z]{3,9})[-/. ]+(?:[0-9]{1,2}|[A-Z]{3,9})[-/., ]+[0-9]{1,4})(.*)$"
_CLOCK = r"^(.*?[T ])([0-9]{1,2})(:[0-9:.]+)\s*(?:([AP])\.?M\.?)?(.*)$"
# POSIX's rule for years of two digits: 69 is 1969, and 68 is 2068.
_FIRST_YEAR = 1969


def as_iso(table: Table, column: str, text: pd.Series) -> pd.Series:
    """From upper-case text. What does not start with a date becomes missing."""
    if not text.str.match(_ISO_DATE).fillna(True).all():
        parts = text.str.extract(_DATE)
        dates = _iso_dates(table, column, parts[0])
        rewritten = parts[0].map(dates).astype(text.dtype) + parts[1].str.replace(
            r"^[,\s]+", " ", regex=True
        )
        text = rewritten.fillna(text)
        text = text.where(text.str.match(_ISO_DATE).fillna(False))
    if text.str.contains(r"M|[T ]\d:").any():
        parts = text.str.extract(_CLOCK)
        hour = pd.to_numeric(parts[1]).to_numpy(float, na_value=0).astype(int)
        half = parts[3].fillna("").to_numpy(str)
        complaint = "has AM or PM after an hour past 12. Correct it."
        table.require((hour <= 12) | (half == ""), column, lambda cell: f"{cell!r} {complaint}")
        hour = np.where(half == "", hour, hour % 12 + 12 * (half == "P"))
        hours = pd.Series(hour, index=text.index).astype(text.dtype).str.zfill(2)
        text = (parts[0] + hours + parts[2] + parts[4]).fillna(text)
    return text.str.replace(",", ".")


def _iso_dates(table: Table, column: str, dates: pd.Series) -> dict[str, str]:
    fields = {date: re.findall(r"[0-9]+|[A-Z]+", date) for date in dates.dropna().unique()}
    unordered = {
        date: parts
        for date, parts in fields.items()
        if len(parts[0]) <= 2 and all(part.isdigit() for part in parts)
    }
    order = table.dialect.date_order or _order_shown(unordered.values())
    table.require(
        ~dates.isin(list(unordered)).to_numpy(bool) | (order is not None),
        column,
        lambda cell: (
            f"the file does not settle the order of day and month in {cell[:40]!r}, and that is "
            "never guessed. Give --date-order dmy or mdy."
        ),
    )
    iso = {}
    for date, (first, second, year) in fields.items():
        if len(first) == 4 and first.isdigit():
            year, month, day = first, second, year
        elif first.isalpha() or (second.isdigit() and order == "mdy"):
            month, day = first, second
        else:
            day, month = first, second
        if month[:3] in _MONTHS:
            month = str(_MONTHS.index(month[:3]) + 1)
        if len(year) == 2:
            year = str(_FIRST_YEAR + (int(year) - _FIRST_YEAR) % 100)
        iso[date] = f"{year}-{month:0>2}-{day:0>2}"
    return iso


def _order_shown(dates: Iterable[list[str]]) -> str | None:
    """`dmy` or `mdy`, if the dates leave no other reading."""
    numbers = np.array([[int(part) for part in date] for date in dates]).reshape(-1, 3)
    first, second, year = numbers.T
    if (second > 12).any():
        return None if (first > 12).any() else "mdy"
    # With two digits for the year, 21/07/24 could start with it.
    settled = (first > 12).any() or (first == second).all()
    return "dmy" if settled and (year > 31).any() else None
