"""What befell one clock: its wild readings, jumps and kinks, and how much it wanders."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.special import logsumexp, softmax

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_beacons.clock_filter import (
    JUMP,
    KINK,
    SOUND,
    WILD,
    filtered,
    likeliest_labels,
)
from geoloc_core.calibration.from_events.evidence import DECISIVE

INTENSITIES = np.append(0, 10.0 ** np.arange(-32, -7.9, 0.5))
"""Of the rate's random walk, in 1/s: from a locked clock to 100 ppm within a second."""

# A bare crystal changes by about 10 ppm in an hour of sunshine. More than that takes evidence.
_USUAL_INTENSITY = 3e-14
# The breaks that one clock is expected to make in a run. A jump that is missed makes wrong fixes,
# so the fit expects many. A jump that is named had better be there, so that takes the fewer.
_EXPECTED_BREAKS, _EXPECTED_IF_NAMED = 2.0, 0.03
_LEAST_WILD_SHARE = 0.02
# Among a handful of readings, one that is off is still likelier wild than two jumps.
_LIKELIEST_BREAK = 0.1
# Breaks with fewer sound readings than this between them are one disturbance.
_STEADY_READINGS = 5
_MOST_TESTED = 20
# Too smooth a clock gives wrong fixes, and too rough a one only wider ellipses.
_CAUTION = 0.8


class Series(NamedTuple):
    """One clock's error as the other sensors see it, in the order of time."""

    times: Array
    values: Array
    variances: Array


class History(NamedTuple):
    labels: Array
    is_sure: Array
    """Whether a break there is beyond doubt."""
    errors: Array
    rates: Array
    innovations: Array
    """These five have one entry a reading."""
    log_likelihoods: Array
    """Of each of `INTENSITIES`."""

    @classmethod
    def of(cls, series: Series, intensities: Array, wild_share: float = 0.0) -> "History":
        """Under the best of these `intensities`."""
        series = Series(*map(np.ascontiguousarray, series))
        log_priors = _label_priors(series.times, wild_share)
        tried = [likeliest_labels(*series, q, log_priors) for q in intensities]
        best = int(np.argmax([score for _, score in tried] + _log_prior(intensities)))
        labels, intensity = tried[best][0], intensities[best]

        kept = np.ones(len(labels), dtype=bool)
        while (disturbed := _disturbed(labels)).any() and (kept & ~disturbed).any():
            kept &= ~disturbed
            labels[:] = WILD
            rest = Series(*(part[kept] for part in series))
            priors = _label_priors(rest.times, wild_share)
            labels[kept] = likeliest_labels(*rest, intensity, priors)[0]
        is_sure = _test_breaks(series, labels, log_priors) > np.log(
            _EXPECTED_BREAKS / _EXPECTED_IF_NAMED
        )
        scores, course = filtered(*series, np.append(INTENSITIES, intensity), labels)
        return cls(labels, is_sure, course[0], course[1], course[2], scores[:-1])

    @property
    def sound(self) -> Array:
        return self.labels != WILD

    @property
    def jumps(self) -> Array:
        """The first reading after each."""
        return np.flatnonzero(self.labels == JUMP)

    @property
    def intensity(self) -> float:
        """The likeliest."""
        return float(INTENSITIES[np.argmax(self.log_likelihoods + _log_prior(INTENSITIES))])


def pooled_intensities(histories: list[History], may_be_locked: bool) -> Array:
    """Each clock's. One that heard too few beacons to show its own takes after the others."""
    likelihoods = np.array([history.log_likelihoods for history in histories])
    vague = softmax(_log_prior(INTENSITIES))
    prior = vague
    for _ in range(8):
        shares = softmax(likelihoods + np.log(prior), axis=1).sum(axis=0)
        prior = (gaussian_filter1d(shares, 2.0) + vague / 2) / (len(histories) + 0.5)
    if may_be_locked:
        wanders = logsumexp(likelihoods, axis=1, b=vague) - likelihoods[:, 0] > DECISIVE
        share = max(wanders.mean(), np.exp(-DECISIVE))
        prior = share * prior + (1 - share) * (INTENSITIES == 0)
    below = np.cumsum(softmax(likelihoods + np.log(prior), axis=1), axis=1)
    return INTENSITIES[np.argmax(below >= _CAUTION, axis=1)]


def _log_prior(intensities: Array) -> Array:
    return -np.log1p(intensities / _USUAL_INTENSITY)


def _label_priors(times: Array, wild_share: float) -> Array:
    """Shape (readings, labels), as logs. The longer a silence, the likelier a break in it."""
    gaps = np.diff(times, prepend=times[0]) / max(np.ptp(times), 1e-9)
    breaks = np.minimum(_EXPECTED_BREAKS * (gaps + 0.1 / len(times)), _LIKELIEST_BREAK)
    wild = np.full(len(times), np.clip(wild_share, _LEAST_WILD_SHARE, 0.4))
    return np.log(np.column_stack([1 - wild, wild, breaks, breaks]))


def _test_breaks(series: Series, labels: Array, log_priors: Array) -> Array:
    """The log odds of each break, whatever the intensity. Those that lose are dropped, in place."""

    def evidence(trial: Array) -> float:
        scores = filtered(*series, INTENSITIES, trial)[0] + _log_prior(INTENSITIES)
        return float(logsumexp(scores) + log_priors[np.arange(len(trial)), trial].sum())

    odds = np.full(len(labels), np.inf)
    for place in np.flatnonzero(labels > WILD)[:_MOST_TESTED]:
        without = labels.copy()
        without[place] = SOUND
        # A bend that is taken for a break makes the readings around it seem wild.
        is_near = np.abs(np.arange(len(labels)) - place) <= 2 * _STEADY_READINGS
        rivals = without, np.where(is_near & (without == WILD), np.int8(SOUND), without)
        scores = [evidence(rival) for rival in rivals]
        odds[place] = evidence(labels) - max(scores)
        if odds[place] <= 0:
            labels[:] = rivals[int(np.argmax(scores))]
    return odds


def _disturbed(labels: Array) -> Array:
    """The readings between breaks that crowd, and a lone one between a jump and either end."""
    disturbed, before = np.zeros(len(labels), dtype=bool), np.cumsum(labels == SOUND)
    breaks = np.flatnonzero(labels > WILD)
    for crowd in np.split(breaks, np.flatnonzero(np.diff(before[breaks]) >= _STEADY_READINGS) + 1):
        if max((labels[crowd] == JUMP).sum(), (labels[crowd] == KINK).sum()) > 1:
            disturbed[crowd[0] : crowd[-1]] = True
    for jump in np.flatnonzero(labels == JUMP):
        disturbed[:jump] |= before[jump] <= 1
        disturbed[jump:] |= before[jump] == before[-1]
    return disturbed
