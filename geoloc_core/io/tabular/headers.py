"""From the headers that people write to the names that a reader knows."""

import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

from attrs import Factory, frozen

from geoloc_core.base.errors import InputError, suggest

_SPELLINGS = {
    "m": "m metres meters metre meter",
    "seconds": "s sec secs seconds utc",
    "ns": "ns nanoseconds",
    "degrees": "deg degrees degree ° dd wgs84",
    "hertz": "hz hertz",
    "m/s": "m/s mps",
}


@frozen
class Vocabulary:
    """The columns that one kind of table can have."""

    units: Mapping[str, str]
    """Each column's unit; empty for identifiers."""

    renames: Mapping[str, str] = Factory(dict)
    """The user's own choices, ours to theirs. `A+B` joins two identifier columns."""

    aliases: Mapping[str, str] = Factory(dict)
    """Further headers that this kind of table knows, theirs to ours."""
    identifiers: Collection[str] = ()
    """The columns that hold names, whose commas say nothing about the decimal mark."""
    from_json: Callable[[str, str], Any] | None = None
    """Makes a DataFrame of a JSON file's text and name, if such a file may stand for the table."""

    def recognised(self, cells: Sequence[str]) -> int:
        """How many cells of a row could be headers."""
        chosen = {_fold(part) for theirs in self.renames.values() for part in theirs.split("+")}
        return sum(_fold(cell) in chosen or self._meaning(cell) is not None for cell in cells)

    def match(self, headers: Sequence[str], source: str, strict: bool) -> dict[str, list[int]]:
        """For each of our columns that is present, the positions of the headers that make it.

        If `strict`, a rename whose header is missing is an error.
        """
        folded = [_fold(header) for header in headers]
        found: dict[str, list[int]] = {}
        for typed, theirs in self.renames.items():
            parts = [theirs] if _fold(theirs) in folded else theirs.split("+")
            missing = [part for part in parts if _fold(part) not in folded]
            meaning = self._meaning(typed)
            if meaning and not missing:
                found[meaning[0]] = [folded.index(_fold(part)) for part in parts]
            elif strict and missing:
                hint = suggest(missing[0], headers)
                raise InputError(f"{source}: has no column {missing[0]!r} for --column. {hint}")

        taken = {position for positions in found.values() for position in positions[:1]}
        claims: dict[str, list[tuple[bool, int]]] = {}
        for position, header in enumerate(headers):
            meaning = self._meaning(header)
            if meaning and meaning[0] not in found and position not in taken:
                claims.setdefault(meaning[0], []).append((meaning[1], position))
        for ours, rivals in claims.items():
            (is_alias, position), *others = sorted(rivals)
            if others and others[0][0] == is_alias:
                raise InputError(
                    f"{source}: both {headers[position]!r} and {headers[others[0][1]]!r} could be "
                    f"the column {ours}. Remove one, or choose with --column {ours}=NAME."
                )
            self._check_unit(ours, headers[position], source)
            found[ours] = [position]
        return found

    def knows(self, header: str) -> bool:
        return self._meaning(header) is not None

    def _meaning(self, header: str) -> tuple[str, bool] | None:
        """Our name for a header, and whether it took an alias to get there."""
        name, unit = _split_unit(header)
        name = f"{name}_ns" if unit == "ns" and f"{name}_ns" in self.units else name
        exact = next((ours for ours in self.units if ours.casefold() == name), None)
        if exact:
            return exact, False
        return (self.aliases[name], True) if name in self.aliases else None

    def _check_unit(self, ours: str, header: str, source: str) -> None:
        unit, wanted = _split_unit(header)[1], self.units[ours]
        if unit and wanted and unit not in _SPELLINGS.get(wanted, wanted.casefold()).split():
            raise InputError(
                f"{source}: the column {header!r} must be in {wanted}, not {unit}. "
                f"Convert it; or, if it is in {wanted}, add --column '{ours}={header}'."
            )


def _fold(header: str) -> str:
    return re.sub(r"[\s_.-]+", "_", header.strip(" \t\xa0\ufeff\u200b#\"'").casefold())


def _split_unit(header: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*?)[(\[](.*)[)\]]\s*", header, flags=re.DOTALL)
    return (_fold(match[1]), match[2].strip().casefold()) if match else (_fold(header), "")
