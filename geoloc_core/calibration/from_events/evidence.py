"""Which groups of shared terms the data call for, and how large they are.

A group's terms have a Gaussian prior of one width, which may be zero. Let M and q be its
information and gradient once the other groups are integrated out, and M have the eigenvalues λ.
The log Bayes factor of a width w against none is then

    Σ (q² w² / (1 + λ w²) − log(1 + λ w²)) / 2

Several explanations often fit equally: a late clock, or a sensor further off. So the result is an
average over the widths, by Gibbs sampling. What the events cannot settle stays in the covariance.
Groups may overlap, and then their variances add.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from geoloc_core.base.arrays import Array

DECISIVE = 5.0
"""A log Bayes factor of 150 to 1, which Kass and Raftery call very strong."""
PROBABLE = 0.95
"""The probability at which a group counts as needed."""
_GRID = np.linspace(1, 0, 30)
# The sweeps are fewer for many terms, whose widths are better known and slower to sample.
_MOST_SWEEPS, _LEAST_SWEEPS, _SWEEP_BUDGET = 48, 6, 2400


class WidthPrior(NamedTuple):
    variances: Array
    """The values that a group's prior variance can take. The first is zero."""
    log_weights: Array

    @classmethod
    def between(cls, least: float, typical: float, most: float) -> "WidthPrior":
        """Even in the log of the width up to `typical`, and then with a Cauchy tail."""
        widths = most * min(least / most, 0.5) ** _GRID
        weights = np.minimum(1, typical / widths)
        variances, log_weights = np.zeros((2, len(widths) + 1))
        variances[1:], log_weights[1:] = widths**2, np.log(weights / weights.sum())
        return cls(variances, log_weights)

    def favoured(self, log_odds: float) -> "WidthPrior":
        """With the group that much more likely to be needed."""
        return self._replace(log_weights=self.log_weights + log_odds * (self.variances > 0))


class Averaged(NamedTuple):
    mean: Array
    covariance: Array
    variances: dict[str, float]
    """Each group's mean prior variance."""
    probabilities: dict[str, float]
    """That each group is needed at all."""


class Evidence:
    """For the log-likelihood gᵀθ − θᵀHθ / 2."""

    def __init__(self, information: Array, gradient: Array, slices: dict[str, slice]) -> None:
        self.information, self.gradient, self.slices = information, gradient, slices

    def log_posterior(self, name: str, prior: WidthPrior, variances: dict[str, float]) -> Array:
        """Of each of one group's widths, up to a constant, given the other groups' `variances`."""
        information, gradient = self.marginal(name, variances)
        eigenvalues, axes = np.linalg.eigh(information)
        return prior.log_weights + log_bayes_factors(eigenvalues, gradient @ axes, prior.variances)

    def marginal(self, name: str, variances: dict[str, float]) -> tuple[Array, Array]:
        """M and q."""
        own = self.slices[name]
        information, gradient = self.information[own, own], self.gradient[own]
        active, widths, factor = self._factorise(variances | {name: 0.0})
        if len(active):
            coupling = _whitened(factor, self.information[active, own] * widths[:, None])
            information = information - coupling.T @ coupling
            gradient = gradient - _whitened(factor, widths * self.gradient[active]) @ coupling
        return information, gradient

    def likeliest(self, priors: dict[str, WidthPrior], start: dict[str, float]) -> dict[str, float]:
        """One sweep toward the likeliest variances. A group that is probably idle gets none."""
        variances = dict(start)
        for name, prior in priors.items():
            scores = self.log_posterior(name, prior, variances)
            needed = np.logaddexp.reduce(scores[1:]) > scores[0]
            variances[name] = prior.variances[1 + scores[1:].argmax()] if needed else 0.0
        return variances

    def posterior(self, variances: dict[str, float]) -> tuple[Array, Array]:
        """The terms' mean and covariance, given each group's prior variance."""
        active, widths, factor = self._factorise(variances)
        covariance = np.zeros(self.information.shape)
        if len(active):
            root = _whitened(factor, np.diag(widths))
            covariance[active[:, None], active] = root.T @ root
        return covariance @ self.gradient, covariance

    def log_bayes_factor(self, variances: dict[str, float]) -> float:
        """Of these variances against no shared terms at all."""
        active, widths, factor = self._factorise(variances)
        if not len(active):
            return 0.0
        pulled = _whitened(factor, widths * self.gradient[active])
        return float(pulled @ pulled / 2 - np.log(np.diag(factor)).sum())

    def averaged(self, priors: dict[str, WidthPrior], start: dict[str, float]) -> Averaged:
        rng, variances = np.random.default_rng(0), dict(start)
        sweeps = int(np.clip(_SWEEP_BUDGET // len(self.gradient), _LEAST_SWEEPS, _MOST_SWEEPS))
        means, total = [], np.zeros(self.information.shape)
        summaries = {name: np.zeros(2) for name in priors}

        @cache  # Most groups are idle, so the chain keeps coming back to the same widths.
        def conditional(name: str, *others: tuple[str, float]) -> tuple[Array, Array]:
            scores = self.log_posterior(name, priors[name], dict(others))
            chances = np.exp(scores - np.logaddexp.reduce(scores))
            return scores, np.array([chances @ priors[name].variances, 1 - chances[0]]) / sweeps

        for _ in range(sweeps):
            for name, prior in priors.items():
                scores, summary = conditional(name, *(variances | {name: 0.0}).items())
                summaries[name] += summary
                # Gumbel noise turns the greatest score into a draw.
                variances[name] = prior.variances[np.argmax(scores + rng.gumbel(size=len(scores)))]
            mean, covariance = self.posterior(variances)
            means.append(mean)
            total += covariance
        spread = means - np.mean(means, axis=0)
        return Averaged(
            np.mean(means, axis=0),
            (total + spread.T @ spread) / sweeps,
            *({name: float(s[part]) for name, s in summaries.items()} for part in (0, 1)),
        )

    def _factorise(self, variances: dict[str, float]) -> tuple[Array, Array, Array]:
        """The terms that have a prior, its widths, and L with L·Lᵀ = I + widths·H·widths."""
        widths = np.zeros(len(self.gradient))
        for name, variance in variances.items():
            widths[self.slices[name]] += variance
        active = widths.nonzero()[0]
        if not len(active):
            return active, widths[:0], widths[:0]
        widths = np.sqrt(widths[active])
        scaled = self.information.take(active, 0).take(active, 1) * widths * widths[:, None]
        # The Schur complement's rounding can leave H a little short of positive.
        scaled.flat[:: len(active) + 1] += 1 + 1e-9 * scaled.diagonal().max()
        factor, failed = dpotrf(scaled, lower=True)
        if failed:
            raise np.linalg.LinAlgError("the information is not positive")
        return active, widths, factor


def _whitened(factor: Array, columns: Array) -> Array:
    """L⁻¹·columns. At these sizes SciPy's wrappers take longer than LAPACK does."""
    return dtrtrs(factor, columns, lower=True)[0]


def log_bayes_factors(eigenvalues: Array, gradient: Array, variances: Array) -> Array:
    """The formula above, for each of the `variances`."""
    eigenvalues, variances = np.maximum(eigenvalues.ravel(), 0), variances[:, None]
    shrunk = gradient.ravel() ** 2 * variances / (1 + eigenvalues * variances)
    return (shrunk - np.log1p(eigenvalues * variances)).sum(axis=1) / 2
