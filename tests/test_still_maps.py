"""Still maps, and what a notebook shows."""

import base64
import re
import subprocess
import sys

import numpy as np
import pytest
from linking import ByEmitter, on_earth, walks
from matplotlib.collections import LineCollection, PolyCollection

from geoloc_core import compare, locate, score
from geoloc_core.evaluation.result import Scores
from scenes import FLAGS, arrivals

STATED = FLAGS | {"self_calibrate": "off"}


def drawn(axes, kind):
    return [p.vertices for c in axes.collections if type(c) is kind for p in c.get_paths()]


def test_tracks_are_lines_in_time_order():
    table, truth = walks()
    overview = locate(table, method=ByEmitter(), **STATED).plot().axes[0]
    assert overview.get_title("left") == "17 fixes, 2 tracks"
    for line, name in zip(drawn(overview, LineCollection)[:2], ["east", "north"], strict=True):
        real = truth[truth.emitter == name].sort_values("time")
        assert line == pytest.approx(real[["x", "y"]].to_numpy(), abs=2)


def test_fixes_and_tracks_have_their_own_names_and_unnamed_sensors_none():
    def texts(located):
        return {text.get_text() for text in located.plot().axes[0].texts}

    assert texts(locate(walks()[0], method=ByEmitter(), **STATED)) >= {"east", "north"}
    table = arrivals([300, 400], sigma=1e-3).drop(columns="sensor").assign(event="doe")
    assert texts(locate(table, **STATED)) == {"doe", "200 m"}


def test_the_close_up_and_the_scale_bar_are_in_true_metres():
    located = locate(on_earth(arrivals([300, 400], sigma=1e-3), 75, 179.99), **STATED)
    overview, close_up = located.plot().axes
    (outline,) = drawn(close_up, PolyCollection)
    assert np.hypot(*outline.T).max() == pytest.approx(located.fixes.ellipse_major[0], rel=1e-3)
    passes = [np.hypot(*line.T).min() for line in drawn(close_up, LineCollection)]
    assert len(passes) == 6
    assert max(passes) < located.fixes.ellipse_major[0]

    (bar,) = [line for line in overview.lines if line.get_transform() == overview.transAxes]
    degrees = np.ptp(bar.get_xdata()) * np.ptp(overview.get_xlim())
    assert "200 m" in [text.get_text() for text in overview.texts]
    assert degrees * 28_902 == pytest.approx(200, rel=0.01)  # The metres in a degree at 75°.


def test_a_wild_fix_does_not_shrink_the_map_and_is_counted():
    emitters = np.vstack([np.random.default_rng(0).uniform(0, 1000, (99, 2)), [9000, 500]])
    overview = locate(arrivals(emitters), **STATED).plot().axes[0]
    assert overview.get_xlim()[1] < 2000
    assert overview.get_title("right") == "1 beyond the edge"


def test_a_notebook_shows_fixes_as_a_table_and_a_map():
    html = locate(walks()[0].replace({"e0": "<b>$x$"}), **STATED)._repr_html_()
    assert html.count("<tr>") == 11
    assert "7 more" in html
    assert "<td>&lt;b&gt;$x$</td>" in html
    assert base64.b64decode(re.search('base64,([^"]+)', html)[1]).startswith(b"\x89PNG")


def test_a_notebook_shows_scores_and_comparisons_as_tables():
    scores = Scores(score({"x": [0], "y": [0]}, {"x": [3], "y": [4]}))
    assert "<td>rmse</td><td>5 m</td>" in scores._repr_html_()
    html = compare("musicki-bearings", ["ml"], runs=2)._repr_html_()
    assert "<th>RMSE</th>" in html
    assert "<td>ml</td><td>100.0%</td>" in html


def test_results_load_no_plotting_library_until_they_are_drawn():
    code = "import sys, geoloc_core.localization.api, geoloc_core.evaluation.api\n"
    code += "assert not {'bokeh', 'matplotlib', 'jinja2'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", code], check=True)
