"""One clock against the others: a Kalman filter that also decides what each reading is.

The state is the clock's error and its rate. The rate is a random walk of intensity q, so

    F = [1 dt; 0 1]        Q = q · [dt³/3 dt²/2; dt²/2 dt]

A reading is sound; or wild; or the first after a jump, which sets the error anew; or the first
after a kink, which sets the rate anew. The last three have no size of their own: their innovation
is about even in its logarithm. A beam search keeps the likeliest labellings.
"""

import math

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.numerics.jit import kernel, subkernel

SOUND, WILD, JUMP, KINK = range(4)
QUARTZ = 1e-4
"""A free clock's rate is good to about a hundred parts in a million."""

State = tuple[float, float, float, float, float]
"""The error and the rate; the error's variance, negative before any reading; their covariance; and
the rate's variance."""

_BEAM = 12
# Enough below the best labelling for a jump to gather its evidence from the readings that follow.
_PRUNED = -25.0
# Sizes are spread over about ten e-foldings, of either sign, from three sigmas up.
_SPREAD, _SMALLEST = 20.0, 3.0
# In sigmas: what a reading counts as missing by, before there is a clock to miss.
_FIRST = 30.0


@kernel
def likeliest_labels(
    times: Array, values: Array, variances: Array, intensity: float, log_priors: Array
) -> tuple[Array, float]:
    """Each reading's label, and their log-likelihood. `log_priors` is by reading and label."""
    # A labelling is its state, its score, and a key. Of those with one key, the best is kept.
    beams, count, best = np.zeros((2, _BEAM, 7)), 1, 0.0
    beams[0, 0, 2] = -1.0
    links = np.empty((len(times), _BEAM, 2), np.int8)
    for i in range(len(times)):
        old, new, kept = beams[i % 2], beams[1 - i % 2], 0
        step, floor, best = times[i] - times[max(i - 1, 0)], best + _PRUNED, -np.inf
        for h in range(count):
            if old[h, 5] < floor:
                continue
            before = (old[h, 0], old[h, 1], old[h, 2], old[h, 3], old[h, 4])
            state, key = _predicted(before, step, intensity), int(old[h, 6])
            for label in range(4 if before[2] >= 0 and step > 0 else 2):
                if old[h, 5] + log_priors[i, label] - math.log(variances[i]) / 2 < best + _PRUNED:
                    continue
                after, gain = _updated(state, step, values[i], variances[i], label)
                score = old[h, 5] + gain + log_priors[i, label]
                # The key is the last break, and which of the last three readings were wild.
                own = 8 * (4 * i + label) if label > WILD else key - key % 8 + (2 * key + label) % 8
                place = _place(new, kept, own)
                if place == kept or score > new[place, 5]:
                    for part in range(5):
                        new[place, part] = after[part]
                    new[place, 5], new[place, 6] = score, own
                    links[i, place, 0], links[i, place, 1] = h, label
                    kept, best = max(kept, place + 1), max(best, score)
        count = kept
    labels, h = np.empty(len(times), np.int8), 0
    while beams[len(times) % 2, h, 5] < best:
        h += 1
    for i in range(len(times) - 1, -1, -1):
        h, labels[i] = links[i, h, 0], links[i, h, 1]
    return labels, best


@kernel
def filtered(
    times: Array, values: Array, variances: Array, intensities: Array, labels: Array
) -> tuple[Array, Array]:
    """The log-likelihood of each intensity; and under the last, shape (3, readings), the error and
    the rate after each reading, and its innovation.
    """
    scores, course = np.zeros(len(intensities)), np.zeros((3, len(times)))
    for k in range(len(intensities)):
        state = (0.0, 0.0, -1.0, 0.0, 0.0)
        for i in range(len(times)):
            step = times[i] - times[max(i - 1, 0)]
            state = _predicted(state, step, intensities[k])
            course[2, i] = values[i] - state[0]
            state, gain = _updated(state, step, values[i], variances[i], int(labels[i]))
            scores[k] += gain
            course[0, i], course[1, i] = state[0], state[1]
    return scores, course


@subkernel
def _place(beam: Array, count: int, key: int) -> int:
    """Where a labelling must compete: with the one that has its key, or else with the worst."""
    worst = 0
    for h in range(count):
        if beam[h, 6] == key:
            return h
        if beam[h, 5] < beam[worst, 5]:
            worst = h
    return count if count < len(beam) else worst


@subkernel
def _predicted(state: State, step: float, intensity: float) -> State:
    error, rate, variance, cross, rate_variance = state
    if variance < 0:
        return state
    return (
        error + rate * step,
        rate,
        variance + step * (2 * cross + step * (rate_variance + intensity * step / 3)),
        cross + step * (rate_variance + intensity * step / 2),
        rate_variance + intensity * step,
    )


@subkernel
def _updated(
    state: State, step: float, value: float, noise: float, label: int
) -> tuple[State, float]:
    """The state after a reading, and that reading's log density."""
    error, rate, variance, cross, rate_variance = state
    if variance < 0:
        start = (value, 0.0, noise, 0.0, QUARTZ**2)
        return state if label == WILD else start, -math.log(_SPREAD * _FIRST * math.sqrt(noise))
    innovation, total = value - error, variance + noise
    if label == SOUND:
        density = -(innovation**2 / total + math.log(2 * math.pi * total)) / 2
    else:
        density = -math.log(_SPREAD * (abs(innovation) + _SMALLEST * math.sqrt(total)))
    if label == WILD:
        return state, density
    if label == JUMP:
        return (value, rate, noise, 0.0, rate_variance), density
    if label == KINK:
        # It came at any moment since the last reading, so it has the shape of Q.
        more = innovation**2 + total
        variance, cross, total = variance + more, cross + 1.5 * more / step, total + more
        rate_variance += 3 * more / step**2
    # The bound is what a singular covariance would leave. Rounding could go below it.
    left = max(rate_variance - cross**2 / total, rate_variance * noise / total)
    error, rate = error + variance / total * innovation, rate + cross / total * innovation
    return (error, rate, variance * noise / total, cross * noise / total, left), density
