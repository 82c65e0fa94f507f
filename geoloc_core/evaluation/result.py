"""What `compare` and `score` return, and how a comparison is stored."""

from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
from attrs import field, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.io.atomic_write import check_target, write_files
from geoloc_core.io.json_documents import document_text, read_document
from geoloc_core.io.tabular.sources import FilePath

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Example(NamedTuple):
    """One run, to be drawn."""

    problem: Problem
    fixes: dict[str, Fixes]
    truth: Array


@frozen(kw_only=True)
class Comparison:
    """The fields are those of the JSON file. A figure that does not exist is None."""

    name: str
    scenario: dict[str, Any] | None
    recording: dict[str, Any] | None = None
    runs: int
    seed: int
    versions: dict[str, str]
    scorers: dict[str, dict[str, Any]]
    results: list[dict[str, Any]]
    """One for each method and sweep point."""

    differences: list[dict[str, Any]]
    notes: list[str]
    _example: Example | None = field(default=None, eq=False, repr=False)

    @classmethod
    def load(cls, path: FilePath) -> "Comparison":
        document = read_document(path, "geoloc-comparison")
        try:
            return cls(**{name: document[name] for name in cls._stored()})
        except KeyError as error:
            raise InputError(f"{path}: is damaged; it has no {error}.") from None

    def text(self) -> str:
        return document_text("geoloc-comparison", self._document())

    def save(self, path: FilePath) -> None:
        check_target(path, [".json"])
        write_files({path: self.text()})

    def table(self) -> "pd.DataFrame":
        """The results, with a column for each swept key and each figure."""
        import pandas as pd

        figures = ("method", *self.scorers, "crlb", "errors", "skipped")
        return pd.DataFrame(
            [r["point"] | {name: r[name] for name in figures} for r in self.results]
        )

    def plot(self) -> "Figure":
        """Curves against the sweep; without a sweep, the error distributions."""
        from matplotlib.figure import Figure

        from geoloc_core.evaluation.plot import errors_figure, sweep_figure

        return sweep_figure(self.results) or errors_figure(self.results) or Figure()

    def report(self) -> str:
        """A self-contained HTML page. One that was loaded from a file has no map."""
        from geoloc_core.evaluation.report import comparison_page

        return comparison_page(self._document(), self._example)

    def _repr_html_(self) -> str:
        from geoloc_core.display.figures import figure_text
        from geoloc_core.display.notebook import TextTable, cell_html
        from geoloc_core.evaluation import ranking

        known = [name for name in self.scorers if any(r[name] is not None for r in self.results)]
        header = ["method", *(ranking.HEADINGS.get(name, name) for name in known)]
        tables = [
            TextTable(
                header,
                [
                    [r["method"], *(figure_text(r[n], self.scorers[n]["unit"]) for n in known)]
                    for r in ranked
                    if not r["skipped"]
                ],
                ", ".join(filter(None, [self.name, ranking.point_text(point)])),
                ranking.verdict(ranked, self.differences, self.scorers),
            )
            for point, ranked in ranking.rankings(self.results)
        ]
        return cell_html(tables, ranking.skips_and_errors(self.results) + self.notes)

    def _document(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self._stored()}

    @classmethod
    def _stored(cls) -> list[str]:
        return [part.name for part in attrs.fields(cls) if not part.name.startswith("_")]


class Scores(dict[str, Any]):
    """What `score` returns: a dict, which a notebook shows as a table."""

    def as_text(self) -> tuple[list[str], list[list[str]], str]:
        """A header, a row for each figure that exists, and a title."""
        from geoloc_core.base.options import summary_of
        from geoloc_core.display.figures import figure_text
        from geoloc_core.registry.discovery import registry

        rows = [
            [
                name,
                *(figure_text(v, scorer.unit) for v in (self[name], *self["intervals"][name])),
                summary_of(scorer),
            ]
            for name, scorer in registry().scorers.items()
            if self.get(name) is not None
        ]
        title = f"{self['found']} emitters found, in {self['runs']} run{'s' * (self['runs'] != 1)}"
        return ["figure", "value", "95% from", "to", "meaning"], rows, title

    def _repr_html_(self) -> str:
        from geoloc_core.display.notebook import TextTable, cell_html

        return cell_html([TextTable(*self.as_text())], self["notes"])
