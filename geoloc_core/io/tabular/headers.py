"""From the headers that people write to the names that a reader knows."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from attrs import Factory, evolve, frozen

from geoloc_core.base.errors import InputError, suggest
from geoloc_core.io.tabular import units

# Words that stand beside a unit, or in its place, and do not change its size.
_QUALIFIERS = {
    "length": "asl a.s.l. amsl msl masl hae wgs84 utm",
    "time": "utc gmt local unix epoch",
    "angle": "wgs84 decimal true t magnetic mag m n north s south e east w west",
}
# After an underscore these mean something else as often: `range_min`, `bearing_s`, `time_in`.
_ONLY_IN_BRACKETS = {"time": "min h", "length": "in", "angle": "t m n s e w north south east west"}
_TIME_FORMAT = re.compile(r"hh?:mm|yy|iso")
_EXACT, _ALIAS, _TENTATIVE = range(3)


@frozen(kw_only=True)
class Heading:
    """What a header says about its column."""

    text: str
    position: int = 0
    wanted: str = ""
    """The unit that the reader wants."""

    unit: str = ""
    """The unit that the header or the user states, if either does."""

    qualifiers: tuple[str, ...] = ()
    negated: bool = False
    named: bool = False
    """The user chose this column."""

    tentative: bool = False
    """The match is a likely one only, so the column must not spoil a table that does without it."""

    @property
    def converted(self) -> bool:
        return bool(self.unit and self.wanted) and units.differ(self.unit, self.wanted)


class Merit(NamedTuple):
    has_essentials: bool
    certain: int
    """The number of its cells that are known names for certain."""

    known: int


class _Meaning(NamedTuple):
    rank: int
    ours: str
    name: str
    """The header without its unit."""

    suffix: str = ""


@frozen(slots=False)
class Vocabulary:
    """The columns that one kind of table can have."""

    units: Mapping[str, str]
    """Each column's unit; empty for identifiers."""

    renames: Mapping[str, str] = Factory(dict)
    """The user's own choices, ours to theirs. `A+B` joins columns."""

    aliases: Mapping[str, str] = Factory(dict)
    """Further headers that this kind of table knows, theirs to ours."""
    identifiers: Collection[str] = ()
    """The columns that hold names, whose commas say nothing about the decimal mark."""
    from_json: Callable[[str, str], Any] | None = None
    """Makes a DataFrame of a JSON file's text and name, if such a file may stand for the table."""
    guesses: Mapping[str, str] = Factory(dict)
    """Like `aliases`, but tentative, and the likelier first. `-z` stands for minus `z`."""
    optional: Collection[str] = ()
    """The columns that are tentative even under their own name."""
    essential: Collection[str] = ()
    """A sheet that has none of these is not the table."""
    reserved: Mapping[str, str] = Factory(dict)
    """Folded headers whose meaning comes before all others, theirs to ours."""

    def wants(self, header: str) -> bool:
        return fold(header) in self._chosen or self.knows(header)

    def merit(self, cells: Sequence[str]) -> Merit:
        """How well a row would do as the header."""
        chosen = [self._chosen[fold(cell)] for cell in cells if fold(cell) in self._chosen]
        others = (self._meaning(cell) for cell in cells if cell and fold(cell) not in self._chosen)
        meanings = [meaning for meaning in others if meaning]
        return Merit(
            any(name in self.essential for name in (*chosen, *(m.ours for m in meanings))),
            len(chosen) + sum(meaning.rank != _TENTATIVE for meaning in meanings),
            len(chosen) + len(meanings),
        )

    def knows(self, header: str) -> bool:
        return self._meaning(header) is not None

    def our_name(self, header: str) -> str | None:
        meaning = self._meaning(header)
        return meaning.ours.lstrip("-") if meaning else None

    def match(self, headers: Sequence[str], source: str, strict: bool) -> dict[str, list[Heading]]:
        """For each of our columns that is present, the headers that make it.

        If `strict`, a rename whose header is missing is an error.
        """
        found = self._renamed(headers, source, strict)
        # Part of a joined name, such as a date or a tag, is still a column in its own right.
        taken = {
            heading.position
            for ours, parts in found.items()
            for heading in parts
            if len(parts) == 1
            or self.units[ours]
            or (heading is parts[0] and self.our_name(heading.text) not in self.optional)
        }
        claims: dict[str, list[tuple[_Meaning, int]]] = {}
        for position, header in enumerate(headers):
            meaning = self._meaning(header)
            if meaning is None or position in taken or _has_minutes_apart(meaning, headers):
                continue
            if (ours := meaning.ours.lstrip("-")) not in found:
                claims.setdefault(ours, []).append((meaning, position))
        for ours, rivals in claims.items():
            rivals.sort(key=lambda rival: self._precedence(rival[0]))
            (best, position), *others = rivals
            if others and self._precedence(others[0][0]) == self._precedence(best):
                if best.rank != _TENTATIVE:
                    raise InputError(
                        f"{source}: both {headers[position]!r} and {headers[others[0][1]]!r} could "
                        f"be the column {ours}. Remove one, or choose with --column {ours}=NAME."
                    )
                # `alt_m` and `alt_ft` say the same, but `time_s` and `time_ms` may be two halves.
                if units.quantity(self.units[ours]) != "length":
                    continue
            heading = self._heading(best.ours, headers[position], position, best.suffix)
            found[ours] = [evolve(heading, tentative=best.rank == _TENTATIVE)]
        return found

    def _renamed(
        self, headers: Sequence[str], source: str, strict: bool
    ) -> dict[str, list[Heading]]:
        folded = [fold(header) for header in headers]
        found = {}
        for typed, theirs in self.renames.items():
            parts = [theirs] if fold(theirs) in folded else theirs.split("+")
            missing = [part for part in parts if fold(part) not in folded]
            meaning = self._meaning(typed)
            if meaning and not missing:
                ours, headings = meaning.ours.lstrip("-"), []
                for part in parts:
                    exact = (at for at, header in enumerate(headers) if header.strip() == part)
                    position = next(exact, folded.index(fold(part)))
                    words = bare_name(headers[position]).split("_")
                    suffix = _split_suffix(words, self.units[ours])[1] or meaning.suffix
                    heading = self._heading(meaning.ours, headers[position], position, suffix)
                    headings.append(evolve(heading, unit=_unit_within(heading), named=True))
                found[ours] = headings
            elif strict and missing:
                hint = suggest(missing[0], headers)
                raise InputError(f"{source}: has no column {missing[0]!r} for --column. {hint}")
        return found

    def _heading(self, signed: str, header: str, position: int, suffix: str) -> Heading:
        wanted = self.units[signed.lstrip("-")]
        unit, qualifiers = _parse_unit(_split_unit(header)[1] or suffix, wanted)
        return Heading(
            text=header.strip(),
            position=position,
            wanted=wanted,
            unit=unit,
            qualifiers=qualifiers,
            negated=signed.startswith("-"),
        )

    def _precedence(self, meaning: _Meaning) -> tuple[int, int]:
        if meaning.rank != _TENTATIVE or meaning.name not in self.guesses:
            return meaning.rank, -1 if meaning.name in self._by_fold else 0
        return meaning.rank, 1 + list(self.guesses).index(meaning.name)

    def _meaning(self, header: str) -> _Meaning | None:
        name, bracket = _split_unit(header)
        for spelling in (fold(header), name):
            if spelling in self.reserved:
                return _Meaning(_EXACT, self.reserved[spelling], spelling)
        name = f"{name}_ns" if bracket == "ns" and f"{name}_ns" in self.units else name
        if meanings := list(self._meanings(name)):
            # The unit tells `Elevation (m)` from the angle.
            suited = (m for m in meanings if _suits(bracket, self.units[m.ours.lstrip("-")]))
            return next(suited, meanings[0])
        words = name.split("_")
        for length in range(len(words) - 1, max(len(words) - 3, 0), -1):
            for meaning in self._meanings("_".join(words[:length])):
                kept, suffix = _split_suffix(words, self.units[meaning.ours.lstrip("-")])
                if kept <= length:
                    return meaning._replace(rank=_TENTATIVE, suffix=suffix)
        return None

    def _meanings(self, name: str) -> Iterator[_Meaning]:
        if ours := self._by_fold.get(name):
            yield _Meaning(_TENTATIVE if ours in self.optional else _EXACT, ours, name)
        if name in self.aliases:
            yield _Meaning(_ALIAS, self.aliases[name], name)
        if name in self.guesses:
            yield _Meaning(_TENTATIVE, self.guesses[name], name)

    @cached_property
    def _by_fold(self) -> dict[str, str]:
        return {ours.casefold(): ours for ours in reversed(list(self.units))}

    @cached_property
    def _chosen(self) -> dict[str, str | None]:
        return {
            fold(part): self.our_name(typed)
            for typed, theirs in self.renames.items()
            for part in (theirs, *theirs.split("+"))
        }


def fold(header: str) -> str:
    return re.sub(r"[\s_.-]+", "_", header.strip(" \t\xa0\ufeff\u200b#\"'").casefold())


def bare_name(header: str) -> str:
    """A folded header without what it has in brackets."""
    return _split_unit(header)[0]


def _split_unit(header: str) -> tuple[str, str]:
    match = re.fullmatch(r"(.*?)[(\[\uff08](.*)[)\]\uff09]\s*", header[:500], flags=re.DOTALL)
    return (fold(match[1]), match[2].strip().casefold()) if match else (fold(header), "")


def _split_suffix(words: Sequence[str], wanted: str) -> tuple[int, str]:
    """How many words come before those that give the unit, as in `alt_ft_msl`; and those."""
    quantity = units.quantity(wanted) or ""
    unclear = _ONLY_IN_BRACKETS.get(quantity, "").split()
    kept = len(words)
    while kept and quantity and (word := words[kept - 1]) not in unclear:
        if units.quantity(word) != quantity and word not in _QUALIFIERS.get(quantity, "").split():
            break
        kept -= 1
    return kept, " ".join(words[kept:])


def _parse_unit(text: str, wanted: str) -> tuple[str, tuple[str, ...]]:
    """The unit in a text such as `m a.s.l.` or `°W`, and the words that qualify it."""
    quantity = units.quantity(wanted) or ""
    if quantity == "time" and _TIME_FORMAT.search(text):
        return "", ()
    if re.fullmatch(r"us[ _](?:survey[ _])?f(?:ee|oo)?t", text):
        return "usft", ()
    if quantity == "temperature":
        return re.sub(r"^deg(?:rees)?[ _]|(?<=°) ", "", text), ()
    known = _QUALIFIERS.get(quantity, "").split()
    words = re.findall(r"[°º]|[^\s,_°º]+", text) if known else [text]
    unit = " ".join(word for word in words if word not in known)
    return unit, tuple(word for word in words if word in known)


def _unit_within(heading: Heading) -> str:
    """The unit of a column that the user chose, from anywhere in a header such as `alt_ft_agl`.

    One of another quantity is passed over: `--column tdoa=difference_m --speed 1` means it.
    """
    if not heading.wanted or units.factor(heading.unit, heading.wanted) is not None:
        return heading.unit
    quantity = units.quantity(heading.wanted)
    unclear = _ONLY_IN_BRACKETS.get(quantity or "", "").split()
    words = re.findall(r"[^\W_]+", heading.text.casefold())[1:] if quantity else []
    return next((w for w in words if units.quantity(w) == quantity and w not in unclear), "")


def _suits(bracket: str, wanted: str) -> bool:
    unit = _parse_unit(bracket, wanted)[0]
    # As a qualifier of an angle `m` is magnetic, but a length comes first.
    is_length = units.quantity(bracket) == "length" != units.quantity(wanted)
    return not is_length and (not unit or units.factor(unit, wanted) is not None)


def _has_minutes_apart(meaning: _Meaning, headers: Sequence[str]) -> bool:
    """`lat_deg` beside `lat_min` is not the whole latitude."""
    minutes = {f"{meaning.name}_{word}" for word in ("m", "min", "mins", "minutes")}
    return units.quantity(meaning.suffix) == "angle" and any(fold(h) in minutes for h in headers)
