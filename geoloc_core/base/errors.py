"""The one error that users are meant to see."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Input that geoloc cannot use. The message names the cause and the cure."""

    def __str__(self) -> str:
        return printable(super().__str__())


class NoRows(InputError):
    """A table without a measurement. One that is still being written may yet get some."""


class RowError(InputError):
    """A fault in one row, which a table that is still being written can do without."""

    source: str
    row: int

    @classmethod
    def at(cls, source: str, row: int, complaint: str) -> "RowError":
        """`complaint` goes on from the row's number."""
        error = cls(f"{source}, row {row}{complaint}")
        error.source, error.row = source, int(row)
        return error


def printable(text: str) -> str:
    """With control characters spelled out, so that a name cannot steer a terminal or break XML."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to a mistyped one."""
    by_folded = {option.casefold(): option for option in known}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    names = sorted(by_folded.values())
    return f"Known: {first_few(names, 12) or 'none'}."


def first_few(names: Iterable[object], most: int = 8) -> str:
    every = list(map(str, names))
    return ", ".join(every[:most]) + ", …" * (len(every) > most)
