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
from geoloc_core.numerics.compiled_models import models_of, run_model
from geoloc_core.numerics.covariance import cramer_rao, in_metres, invert
from geoloc_core.numerics.damped_steps import damped_step, is_blocked
from geoloc_core.numerics.global_search import AMBIGUITY, Minima, best_two, cost_limit, search
from geoloc_core.numerics.jit import kernel, subkernel
from geoloc_core.numerics.kalman import kalman_update
from geoloc_core.numerics.levenberg_marquardt import descend, newton_steps
from geoloc_core.numerics.likelihood import Fit, evaluate, redundancy
from geoloc_core.numerics.normal_equations import wrap
from geoloc_core.numerics.predictions import linearise
from geoloc_core.numerics.row_residuals import residuals
from geoloc_core.numerics.search_bounds import Footprint, footprint, search_box
from geoloc_core.numerics.status import distrust, grade, make_fixes, note_left_out
from geoloc_core.numerics.track_numbers import continue_tracks, join_tracks
from geoloc_core.numerics.windows import Layout, Window, first_at_least, rows_in_gate, solve_windows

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
    "continue_tracks",
    "cost_limit",
    "cramer_rao",
    "damped_step",
    "descend",
    "distrust",
    "evaluate",
    "factorise",
    "first_at_least",
    "footprint",
    "grade",
    "has_closed_form",
    "in_metres",
    "invert",
    "is_blocked",
    "join_tracks",
    "kalman_update",
    "kernel",
    "linearise",
    "make_fixes",
    "models_of",
    "newton_steps",
    "note_left_out",
    "place_candidates",
    "redundancy",
    "residuals",
    "rows_in_gate",
    "rows_needed",
    "run_model",
    "search",
    "search_box",
    "solve_windows",
    "subkernel",
    "substitute",
    "wrap",
]
