"""The numerical toolkit that estimators share. It knows no measurement type by name."""

from geoloc_core.numerics.candidates import (
    check_candidates,
    combine_rows,
    complete,
    has_closed_form,
    place_candidates,
    rows_needed,
)
from geoloc_core.numerics.cholesky import factorise, substitute
from geoloc_core.numerics.compiling import kernel
from geoloc_core.numerics.descent import descend, newton_steps
from geoloc_core.numerics.footprints import Footprint, footprint, search_box
from geoloc_core.numerics.likelihood import (
    Fit,
    evaluate,
    linearise,
    redundancy,
    residuals,
    wrap,
)
from geoloc_core.numerics.minima import AMBIGUITY, Minima, best_two, cost_limit, search
from geoloc_core.numerics.uncertainty import cramer_rao, in_metres, invert
from geoloc_core.numerics.verdicts import make_fixes
from geoloc_core.numerics.windows import Layout, Window, first_at_least, solve_windows

__all__ = [
    "AMBIGUITY",
    "Fit",
    "Footprint",
    "Layout",
    "Minima",
    "Window",
    "best_two",
    "check_candidates",
    "combine_rows",
    "complete",
    "cost_limit",
    "cramer_rao",
    "descend",
    "evaluate",
    "factorise",
    "first_at_least",
    "footprint",
    "has_closed_form",
    "in_metres",
    "invert",
    "kernel",
    "linearise",
    "make_fixes",
    "newton_steps",
    "place_candidates",
    "redundancy",
    "residuals",
    "rows_needed",
    "search",
    "search_box",
    "solve_windows",
    "substitute",
    "wrap",
]
