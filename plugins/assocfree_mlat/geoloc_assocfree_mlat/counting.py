"""How many emitters there are, which the paper leaves to future work: a penalised likelihood."""

import math

import numpy as np
from attrs import frozen
from scipy.special import gammaln

from geoloc_assocfree_mlat.steps import Solutions
from geoloc_core import Array, Fixes
from geoloc_core.numerics import Window

_USUAL_PD, _HIGHEST_PD = 0.8, 0.99
# A fix is in doubt if chance would make one as good in more than this share of windows.
_CHANCE_EMITTERS = 0.1


@frozen
class Penalties:
    """Penalties in chi-square, that is in −2 log probability."""

    stray: float
    """For an arrival that no emitter explains: it could have come at any time in the window."""

    miss: float
    emitter: float
    """Each unknown can fit one arrival whatever it is, so earns nothing for it. Then the odds."""

    @classmethod
    def of(cls, window: Window, odds: float) -> "Penalties":
        problem = window.problem
        span = max(np.ptp(window.times), window.crossing_times.max())
        cells = span / math.sqrt(2 * math.pi * np.median(window.layout.variances))
        strays = max(len(problem) / window.channels / 2, 1)
        stray = 2 * math.log(max(cells / strays, math.e**2))
        pd = min(problem.pd or _USUAL_PD, _HIGHEST_PD)
        miss = 2 * math.log(max(pd / (1 - pd), 1))
        return cls(
            stray, miss, (problem.dims + 1) * stray + 2 * math.log(odds) + miss * window.silent
        )

    @property
    def gate(self) -> float:
        """A pair is worth making while it costs less than a miss and a stray together."""
        return self.stray + self.miss

    def total(self, solution: Solutions) -> float:
        """Of one solution at this gate, relative to calling every arrival stray."""
        emitters, receivers = solution.members.shape
        return float(solution.cost + emitters * (self.emitter - receivers * self.stray))


def could_be_chance(window: Window, fixes: Fixes) -> Array:
    """Which fixes the unexplained arrivals could match. Their own arrivals then count as such."""
    doubtful = np.zeros(len(fixes), dtype=bool)
    while True:
        strays = (fixes.assignment < 0).sum() + fixes.used[doubtful].sum()
        more = ~doubtful & (_chance_emitters(window, fixes, strays) > _CHANCE_EMITTERS)
        if not more.any():
            return doubtful
        doubtful |= more


def _chance_emitters(window: Window, fixes: Fixes, strays: int) -> Array:
    """For each fix, about how many as good this many stray arrivals would make by chance.

    Let each of N receivers have n such arrivals, λ of them a second. A fix has m arrivals and k
    unknowns. Any k arrivals fit, and the other f = m − k must then fall in a ball of radius σ·χ:

        expected = C(N, m) · nᵏ · (λ·σ·χ)ᶠ · π^(f/2) / Γ(f/2 + 1)
    """
    unknowns = window.problem.dims + 1
    spare = np.maximum(fixes.used - unknowns, 1)
    arrivals = 1 + strays / window.channels
    span = max(math.sqrt(12) * window.times.std(), window.crossing_times.max() / 2)
    # A lucky fit is no better evidence than a typical one.
    radius = np.sqrt(np.median(window.layout.variances) * spare) * np.fmax(fixes.residual, 1)
    ball = spare * np.log(arrivals / span * radius * math.sqrt(math.pi)) - gammaln(spare / 2 + 1)
    receivers, used = window.channels, fixes.used
    choices = gammaln(receivers + 1) - gammaln(used + 1) - gammaln(receivers - used + 1)
    return np.exp(np.minimum(choices + unknowns * math.log(arrivals) + ball, 700))
