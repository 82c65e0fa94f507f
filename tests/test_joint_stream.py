"""`JointStream` under faulty input."""

import numpy as np
import pytest
from attrs import fields_dict

from geoloc_core import Fixes, InputError
from geoloc_joint import Joint, JointStream
from scenes import FLAGS, SQUARE, arrivals

EPOCH = 1.7e9
PLACES = np.random.default_rng(0).uniform(100, 900, (12, 2))
TOA = EPOCH + arrivals(PLACES).toa.to_numpy().reshape(-1, 6)


def positions(batches):
    return np.vstack([fixes.position[:, :2] for fixes in batches])


@pytest.mark.parametrize("wild", [0.0, EPOCH + 1e4, 4e12])
@pytest.mark.parametrize("at", [0, 6])
@pytest.mark.parametrize("alone", [True, False])
def test_one_wild_timestamp_costs_nothing(wild, at, alone):
    stream, batches = JointStream(SQUARE, **FLAGS), []
    for index, toa in enumerate(TOA):
        if index == at and alone:
            batches.append(stream.push([2], toa=[wild]))
        if index == at and not alone:
            batches.append(stream.push([*range(6), 2], toa=[*toa, wild]))
        else:
            batches.append(stream.push(range(6), toa=toa))
    assert len(positions(batches)) >= 9
    assert positions([*batches, stream.flush()]) == pytest.approx(PLACES, abs=0.05)


def test_a_refused_push_leaves_no_trace(monkeypatch):
    def fail(*_):
        raise InputError("Too many candidates.")

    stream, batches = JointStream(SQUARE, **FLAGS), []
    for toa in TOA:
        batches.append(stream.push(range(6), toa=toa))
        for faulty in (
            {"toa": toa[0]},
            {"toa": toa * np.nan},
            {"toa_ns": toa},
            {"toa": toa.astype("datetime64[s]")},
            {"toa": toa, "now": np.datetime64("2024-01-01")},
        ):
            with pytest.raises(InputError):
                stream.push(range(6), **faulty)
        with monkeypatch.context() as patch, pytest.raises(InputError, match="candidates"):
            patch.setattr(Joint, "solve_block", fail)
            stream.push(range(6), toa=toa + 60)
    assert positions([*batches, stream.flush()]) == pytest.approx(PLACES, abs=0.05)


def test_no_fix_has_the_same_fields_as_some():
    def layout(fixes):
        arrays = {name: getattr(fixes, name) for name in fields_dict(Fixes)} | fixes.extras
        return {n: (a.dtype, a.shape[1:]) for n, a in arrays.items() if isinstance(a, np.ndarray)}

    stream = JointStream(SQUARE, **FLAGS)
    waiting, some, after = stream.push(range(6), toa=TOA[0]), stream.flush(), stream.flush()
    assert (len(waiting), len(some), len(after)) == (0, 1, 0)
    assert "confidence" in some.extras
    assert layout(waiting) == layout(after) == layout(some)
