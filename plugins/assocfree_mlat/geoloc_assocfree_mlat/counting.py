"""How many emitters there are, which the paper leaves to future work: a penalised likelihood."""

import math

import numpy as np
from attrs import frozen

from geoloc_assocfree_mlat.steps import Solutions
from geoloc_core.numerics import Window

_USUAL_PD, _HIGHEST_PD = 0.8, 0.99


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
