"""Whether a run, taken as a whole, contradicts the model that it was located with.

An estimator judges each event alone, and drops rows until the rest fit. When much of a run needs
that, the model is wrong, and so are the fixes that happened to fit.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import bdtrc, chdtr, chdtrc

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.sampling import Sample
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem
from geoloc_core.numerics import cost_limit, distrust
from geoloc_core.numerics.global_search import FALSE_ALARM

# In sigmas. An unassigned row this near to where a fix lacks one may well be that fix's own.
_NEAR_MISS = 12.0
# Shares of the time to cross the array. Misses this near are a hint, if denser than chance.
_HINTS = np.array([1 / 200, 1 / 50, 1 / 12])
# For each fix. An estimator's own gate loses far fewer.
_MANY_STRAYS = 0.1
# Fewer events than this can be bad luck.
_LEAST_BAD = 3
# The share of rows that one wild row makes in every third event of eight sensors.
_MANY_ROWS = 0.04
# Noise within these factors of the stated sigma counts as agreeing with it.
TOO_SMALL, TOO_LARGE = 1.1, 0.7


class Misfit(NamedTuple):
    judged: int
    """Events with more values than unknowns."""
    bad: int
    """Those that fit poorly, or only without some of their rows."""
    bad_rows: float
    """The share of rows that were left out of their event, or are in one that fits poorly."""
    chi_square: float
    freedom: int
    has_strays: bool = False
    """Whether unassigned rows gather around the fixes that lack one."""

    @classmethod
    def of(cls, problem: Problem, fixes: Fixes, sample: Sample) -> "Misfit":
        freedom = fixes.used - problem.dims - sum(problem.free)
        located = fixes.status != "failed"
        # Some fixes are poor for their geometry or few rows, which says nothing of the model.
        poor = (fixes.status == "poor_fit") & (fixes.residual > 1)
        tested = (freedom > 0) & located & np.isfinite(fixes.residual)
        costs = np.minimum(
            fixes.residual[tested] ** 2 * freedom[tested], cost_limit(freedom[tested])
        )
        strays = False
        if problem.labelled:
            lost = np.bincount(
                problem.group[fixes.assignment < 0], minlength=fixes.group.max(initial=0) + 1
            )
            lost = lost[fixes.group] * located
            apart = [reason for reason in set(fixes.reason[~located]) if "do not meet" in reason]
            poor = poor | (~located & (freedom > 0) & np.isin(fixes.reason, apart))
            bad = poor | (lost > 0)
            counts, rows = ((bad | tested).sum(), bad.sum()), lost.sum()
        else:
            which, seconds, sigmas, scale = _misses(sample, fixes)
            events, rows = (scale * count for count in _near_misses(which, seconds / sigmas))
            strays = bool(len(which)) and _gather(
                seconds / sample.problem.arrival_span, len(fixes) / scale
            )
            counts = tested.sum(), min(poor.sum() + round(events), tested.sum())
        share = (rows + fixes.used[poor].sum()) / max(fixes.used.sum() + rows, 1)
        return cls(
            int(counts[0]), int(counts[1]), share, costs.sum(), freedom[tested].sum(), strays
        )

    @property
    def ratio(self) -> float:
        """The residuals over the sigmas, as a root mean square."""
        return float(np.sqrt(self.chi_square / max(self.freedom, 1)))

    @property
    def is_noisier(self) -> bool:
        return self.ratio > TOO_SMALL and chdtrc(self.freedom, self.chi_square) < FALSE_ALARM

    @property
    def is_quieter(self) -> bool:
        return self.ratio < TOO_LARGE and chdtr(self.freedom, self.chi_square) < FALSE_ALARM

    @property
    def is_suspect(self) -> bool:
        """Whether more fixes are bad than the one in a thousand that the stated noise makes."""
        return self.is_noisier or self.has_strays or self.bad >= max(2, 0.02 * self.judged)

    @property
    def is_wrong(self) -> bool:
        many = 3 * self.bad > self.judged and self.bad >= _LEAST_BAD and self.bad_rows > _MANY_ROWS
        # At √2 times the stated noise, a 95% ellipse holds under 80%.
        return many or (self.is_noisier and self.ratio > 2**0.5 and self.judged >= _LEAST_BAD)


def distrusted(fixes: Fixes, reason: str) -> Fixes:
    """A copy in which none is `ok`."""
    fixes = fixes.take(np.arange(len(fixes)))
    distrust(fixes, np.ones(len(fixes), dtype=bool), reason)
    return fixes


def _near_misses(which: Array, misses: Array) -> tuple[float, float]:
    """How many fixes, and rows, have an unassigned arrival just where they lack one.

    Those in an equal band further out are taken off, as chance.
    """
    band = misses // _NEAR_MISS
    near, far = (band == 0).sum(), (band == 1).sum()
    if near - far <= 3 * np.sqrt(near + far):
        return 0, 0
    return len(set(which[band == 0])) * (near - far) / near, near - far


def _gather(shares: Array, fixes: float) -> bool:
    """A keener test, for short runs and large errors. It is a reason to look, and no verdict.

    Clutter is taken to be even to half a crossing on either side, which any window holds.
    """
    near, total = (shares[:, None] < _HINTS).sum(axis=0), (shares < 0.5).sum()
    many = near - 2 * _HINTS * total > _MANY_STRAYS * fixes
    return bool((many & (bdtrc(near - 1, total, 2 * _HINTS) < FALSE_ALARM)).any())


def _misses(sample: Sample, fixes: Fixes) -> tuple[Array, Array, Array, float]:
    """The unassigned arrivals at sensors that a fix lacks: that fix, their miss and sigma.

    Lastly, how many fixes of the run each one of the sample stands for.
    """
    problem, owner = sample.problem, fixes.assignment[sample.rows]
    clock, taken = problem.clock, owner >= 0
    if clock is None or not problem.free[clock] or not taken.any():
        return np.empty(0, dtype=int), np.empty(0), np.empty(0), 0.0
    times, kind = problem.values[:, clock], problem.measurements[clock]
    spare = np.flatnonzero(~taken & ~np.isnan(times))
    fix, first = np.unique(owner[taken], return_index=True)
    # One sorted key orders the spare rows by group, and then by time.
    margin = max(problem.arrival_span / 2, 2 * _NEAR_MISS * np.nanmax(problem.sigmas[:, clock]))
    reach = 2 * problem.arrival_span + margin
    stride = np.nanmax(times) - np.nanmin(times) + 2 * reach
    keys = problem.group * stride + times
    spare, own = spare[np.argsort(keys[spare])], np.flatnonzero(taken)[first]
    emitted = problem.group[own] * stride + fixes.time[fix]
    start, stop = np.searchsorted(keys[spare], [emitted - margin, emitted + reach])
    which = np.arange(len(fix)).repeat(stop - start)
    rows = spare[np.arange(len(which)) + (stop - np.cumsum(stop - start))[which]]

    sensors = problem.sensor.max() + 1
    lacking = ~np.isin(
        fix[which] * sensors + problem.sensor[rows], owner * sensors + problem.sensor
    )
    which, rows = fix[which[lacking]], rows[lacking]
    emitters = problem.frame.cartesian(problem.frame.coordinates(fixes.position[which]))
    misses = times[rows] - fixes.time[which] - kind.predict(emitters, problem.sites.take(rows))
    return which, np.abs(misses), problem.sigmas[rows, clock], len(fixes) / len(fix)
