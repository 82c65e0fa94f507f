"""Figures, confidence intervals and paired differences, by resampling whole runs."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.evaluation.trials import Record
from geoloc_core.interfaces.scorer import Scorer

RESAMPLES = 400
LEAST_RUNS = 5
"""With fewer runs than this, resampling says nothing, and no interval or winner is given."""

_QUANTILES = np.linspace(0, 1, 101)


def summarise(
    records: Mapping[str, Sequence[Record]], scorers: Sequence[Scorer]
) -> tuple[dict[str, dict[str, Any]], list[dict[str, Any]]]:
    """Each method's figures, and every two methods' differences, from their runs in order."""
    figures: dict[str, dict[str, Any]] = {}
    replicas: dict[tuple[str, str], Array] = {}
    for method, runs in records.items():
        errors = [run["error"] for run in runs if run["error"]]
        bounds = np.array([bound for run in runs for bound in run.get("bounds", ())], dtype=float)
        distances = [distance for run in runs for distance in run["distances"]]
        figures[method] = {"runs": len(runs), "errors": len(errors)}
        figure = figures[method]
        intervals = {}
        for scorer in scorers:
            samples = [run["samples"][scorer.name] for run in runs]
            figure[scorer.name], replicas[method, scorer.name] = _resample(scorer, samples)
            intervals[scorer.name] = _interval(replicas[method, scorer.name])
        figure |= {
            "crlb": np.sqrt(np.nanmean(bounds)) if np.isfinite(bounds).any() else np.nan,
            "intervals": intervals,
            "first_error": errors[0] if errors else None,
            "error_percentiles": np.quantile(distances, _QUANTILES) if distances else [],
        }
    differences = []
    for first, second in combinations(records, 2):
        for scorer in (scorer for scorer in scorers if scorer.better):
            with np.errstate(invalid="ignore"):
                low, high = _interval(replicas[first, scorer.name] - replicas[second, scorer.name])
            lower, higher = (
                (first, second) if high < 0 else (second, first) if low > 0 else (None, None)
            )
            differences.append(
                {
                    "scorer": scorer.name,
                    "methods": [first, second],
                    "difference": figures[first][scorer.name] - figures[second][scorer.name],
                    "interval": [low, high],
                    "winner": lower if scorer.better == "lower" else higher,
                }
            )
    return figures, differences


def _resample(scorer: Scorer, runs: Sequence[Sequence[float]]) -> tuple[float, Array]:
    """Every call draws the same runs, which is what makes the differences paired."""
    samples = np.array([sample for run in runs for sample in run], dtype=float)
    replicas = np.full(RESAMPLES, np.nan)
    if not len(samples):
        return np.nan, replicas
    owner = np.repeat(np.arange(len(runs)), [len(run) for run in runs])
    rng = np.random.default_rng(0)
    for index in range(RESAMPLES if len(runs) >= LEAST_RUNS else 0):
        repeats = np.bincount(rng.integers(len(runs), size=len(runs)), minlength=len(runs))
        if len(again := samples.repeat(repeats[owner])):
            replicas[index] = scorer.summarise(again)
    return scorer.summarise(samples), replicas


def _interval(replicas: Array) -> list[float]:
    usable = replicas[np.isfinite(replicas)]
    return (
        np.percentile(usable, [2.5, 97.5]).tolist() if len(usable) > RESAMPLES / 2 else [np.nan] * 2
    )
