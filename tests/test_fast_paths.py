"""Each shortcut for large or small inputs gives what the general way gives."""

from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import InputError, build_problem, locate
from geoloc_core.calibration.from_events.dense_equations import DenseEquations
from geoloc_core.calibration.from_events.linear_model import linear_model
from geoloc_core.calibration.from_events.normal_equations import NormalEquations
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.io.columns import vocabulary
from geoloc_core.io.csv_writing import csv_text
from geoloc_core.io.tabular import formats
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.io.tabular.reader import read_table
from geoloc_core.io.tabular.times import read_times
from scenes import FLAGS, SOUND, SQUARE, arrivals

NUMBERS = st.floats() | st.floats(-1e11, 1e11) | st.floats(-1e-3, 1e-3) | st.integers(-9, 9)
WORDS = st.none() | st.text('ab ,"\né')


@given(st.lists(st.tuples(NUMBERS, WORDS, st.integers(-(2**62), 2**62)), max_size=30))
def test_csv_is_what_pandas_writes(rows):
    frame = pd.DataFrame(rows, columns=["number", "a, word", "whole"])
    frame = frame.astype({"number": float, "whole": "Int64"})
    frame = frame.assign(whole=frame.whole.mask(frame.whole > 0), flag=frame.number > 0)
    for table in (frame, frame[["a, word"]], frame[["number"]]):
        assert csv_text(table) == table.to_csv(index=False, lineterminator="\n")


def test_a_long_csv_reads_back_exactly():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=20_000) * 10.0 ** rng.integers(-20, 20, 20_000)})
    assert csv_text(frame).split() == ["x", *map(repr, frame.x.tolist())]


@given(st.lists(st.lists(st.text("a1 #\t\\é", max_size=3), min_size=3, max_size=3) | st.just([])))
def test_both_csv_readers_give_the_same_cells(rows):
    content = "".join(",".join(row) + "\n" for row in [["1", "2", "3"], *rows]).encode()
    quick, general = formats._regular_cells(content, ",", 3), formats._any_cells(content, ",", 3)
    assert quick.to_numpy().tolist() == general.fillna("").to_numpy().tolist()


@given(
    st.lists(st.from_regex(r"-?[0-9]{1,17}(\.(9{17}|[0-9]{0,12}))?", fullmatch=True), min_size=1)
)
def test_times_keep_their_digits(cells):
    table = read_table({"time": cells}, vocabulary({"time": "seconds"}, {}), Dialect(), [])
    for cell, whole, fraction in zip(cells, *read_times(table, "time").instants, strict=True):
        assert abs(Decimal(cell) - int(whole) - Decimal(fraction)) < 2e-16


def test_a_sensor_that_moves_once_keeps_both_places():
    sensor, position = np.tile(np.arange(6), 9), np.tile(SQUARE, (9, 1))
    position[20] += 0.5
    problem = build_problem({"toa": np.zeros(54)}, speed=SOUND, sensor=sensor, position=position)
    assert (problem.sites.position[:, :2] == position).all()


def test_only_the_sensors_in_use_need_a_place():
    sensors = np.array([[50, 8], [np.nan, np.nan], [51, 8], [95, 8]])
    flags = {"values": {"toa": np.zeros(3)}, "speed": SOUND, "sensors": sensors, "geodetic": True}
    assert np.isfinite(build_problem(sensor=[0, 2, 2], **flags).sites.position).all()
    for sensor, complaint in (
        ([0, 0, 1], r"missing \(row index 2"),
        ([0, 3, 0], r"90 \(row index 1"),
    ):
        with pytest.raises(InputError, match=complaint):
            build_problem(sensor=sensor, **flags)


def test_dense_equations_are_the_sparse_ones():
    emitters = np.random.default_rng(0).uniform(0, 1000, (30, 2))
    problem = locate(arrivals(emitters, sigma=1e-3), self_calibrate="off", **FLAGS).problem
    terms, points = Terms.of(problem, 1400.0)[0], np.pad(emitters, ((0, 0), (0, 1)))
    model = linear_model(problem, terms, terms.stations.of_rows(problem), problem.group, points)
    given = model, np.linspace(1e6, 2e6, len(model.row)), model.residual, np.arange(30) % 4
    dense, sparse = DenseEquations(*given), NormalEquations(*given)
    pairs = [
        (getattr(dense, n), getattr(sparse, n)) for n in ("information", "gradient", "effects")
    ]
    for ours, theirs in (*pairs, *zip(dense.local, sparse.local, strict=True)):
        assert ours == pytest.approx(theirs, abs=1e-10 * np.abs(theirs).max())


@pytest.mark.parametrize("labelled", [True, False])
def test_a_long_table_gives_what_a_short_one_does(labelled, monkeypatch):
    table = arrivals([[300, 400], [700, 100], [20, 30]], labelled=labelled)
    short = locate(table, **FLAGS)
    monkeypatch.setattr("geoloc_core.io.to_problem._ROWS_AT_ONCE", 5)
    long = locate(table, **FLAGS)
    assert long.problem.time.strides == long.problem.reference.strides == (0,)
    assert (long.text(), long.notes) == (short.text(), short.notes)
