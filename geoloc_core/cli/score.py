"""`geoloc score`."""

from typing import Annotated

import typer

from geoloc_core.cli import flags
from geoloc_core.cli.outputs import Outputs
from geoloc_core.cli.terminal import say, show_table, working


def score(
    fixes: Annotated[
        str, typer.Argument(help="What geoloc locate wrote, or any table of positions.")
    ],
    truth: Annotated[str, typer.Argument(help="The true positions.")],
    output: flags.JsonOutput = None,
    radius: flags.Radius = None,
    seconds: flags.Seconds = None,
    time_shift: flags.TimeShift = None,
    truth_sigma: flags.TruthSigma = None,
    dims: flags.Dims = None,
    crs: flags.Crs = None,
    column: flags.Column = None,
    unit: flags.Unit = None,
    date_order: flags.DateOrder = None,
    sheet: flags.Sheet = None,
    encoding: flags.Encoding = None,
    decimal: flags.Decimal = None,
) -> None:
    """Judge fixes against a truth table."""
    given = flags.settings(locals())
    from geoloc_core.evaluation import recordings
    from geoloc_core.io.json_documents import document_text

    outputs = Outputs(fixes, truth)
    outputs.plan(output, [".json"], lambda scores, _: document_text("geoloc-scores", scores))
    with working("Scoring"):
        scores = recordings.score(fixes, truth, **given)
        outputs.write(scores)
    show_table(*scores.as_text())
    say(*scores["notes"])
