"""One type's noise, as a mixture, and how it is learned by expectation-maximisation.

direct    N(0, σ²), with a σ for each station where they differ
wide      N(0, (ratio · σ)²): heavy tails on both sides
late      N(0, σ²) plus an exponential delay: echoes and bent paths, which are never short
outlier   anything at all
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, frozen
from scipy.special import gammaln

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.evidence import DECISIVE
from geoloc_core.calibration.from_events.linear_model import LinearModel, covariance_root
from geoloc_core.calibration.from_events.mixture_filter import (
    Components,
    Posterior,
    mixture_posterior,
)

# The maximum-likelihood fit of three Gaussians to an exponential of mean 1.
_LATE_WEIGHTS = np.array([0.316, 0.460, 0.224])
_LATE_MEANS = np.array([0.223, 0.891, 2.317])
_LATE_WIDTHS = np.array([0.148, 0.439, 1.186])
_DIRECT, _WIDE, _LATE, _OUTLIER = 0, 1, slice(2, 5), 5
# Tails narrower than this many sigmas cannot be told from the direct noise.
_LEAST_TAIL, _WIDEST_TAIL = 2.5, 10.0
_LEAST_OUTLIER_SHARE = 1e-3
# Expectation-maximisation creeps, so its steps in the tails are lengthened. Below 2 is stable.
_OVERRELAXATION = 1.7
# Labellings that are kept for each event. More did not change the coverage in simulations.
_BEAM_WITH_TAILS, _BEAM = 24, 6


@frozen(kw_only=True, eq=False)
class Noise:
    scale: float
    """The direct noise, as a multiple of the problem's sigmas."""
    factors: Array
    """Each station's own multiple of that; and lastly 1, for station -1."""
    outlier_width: float
    outlier_share: float = 0.01
    wide_share: float = 0.0
    wide_ratio: float = 3.0
    late_share: float = 0.0
    late_mean: float = 0.0

    @property
    def has_tails(self) -> bool:
        return self.wide_share + self.late_share > 0

    def direct(self, sigma: Array, station: Array) -> Array:
        return self.scale * self.factors[station] * sigma

    def overall(self, direct: Array) -> Array:
        """The root mean square of everything but the outliers."""
        widened = direct**2 * (1 + self.wide_share * (self.wide_ratio**2 - 1))
        return np.sqrt(widened + 2 * self.late_share * self.late_mean**2)

    def components(self, direct: Array) -> Components:
        tails = [self.wide_share, *(self.late_share * _LATE_WEIGHTS), self.outlier_share]
        with np.errstate(divide="ignore"):
            log_weights = np.log([1 - sum(tails), *tails])
        means = np.array([0, 0, *(self.late_mean * _LATE_MEANS), 0])
        extra = np.array([0, 0, *(self.late_mean * _LATE_WIDTHS), self.outlier_width]) ** 2
        # An outlier must stay far wider than the tails, however large those grow.
        widths = np.array([1, self.wide_ratio, 1, 1, 1, _WIDEST_TAIL])
        variances = (direct[:, None] * widths) ** 2 + extra
        return Components(*np.broadcast_arrays(log_weights, means, variances))

    def with_tails(self, wide: bool, late: bool, typical_sigma: float) -> "Noise":
        """A start from which to learn tails: a core narrower than the Gaussian that fitted all."""
        return evolve(
            self,
            scale=self.scale * 0.6,
            wide_share=0.1 * wide,
            late_share=0.15 * late,
            late_mean=2 * self.scale * typical_sigma * late,
        )

    def without_empty_tails(self) -> "Noise":
        """A tail that holds no more than the outliers do adds nothing to them."""
        empty = self.late_share + self.wide_share < 5 * _LEAST_OUTLIER_SHARE
        return evolve(self, late_share=0.0, wide_share=0.0) if empty else self

    def diluted(self, variance: float, more: float) -> "Noise":
        """The tails as they stand to a direct noise of that variance, once `more` is added."""
        ratio = np.sqrt((self.wide_ratio**2 * variance + more) / (variance + more))
        wide, late = ratio > _LEAST_TAIL / 2, self.late_mean**2 > more
        return evolve(
            self,
            wide_ratio=float(ratio),
            wide_share=self.wide_share * wide,
            late_share=self.late_share * late,
        )

    def updated(
        self,
        moments: Array,
        sigma: Array,
        station: Array,
        shared: float,
        least: float,
        by_station: bool = True,
    ) -> "Noise":
        """One step, from a `Posterior`'s moments. Shared terms took `shared` of the freedom."""
        direct = self.direct(sigma, station)
        squares, freedom = self._squares(moments, direct)
        # σ² ← σ² · Σ residual² / Σ (1 − leverage), as in restricted maximum likelihood.
        growth = np.sqrt(
            (squares.sum(axis=0) + 1e-9) / (freedom.sum(axis=0).clip(0) * (1 - shared) + 1e-9)
        )
        factors, level = np.ones(len(self.factors)), growth[_DIRECT]
        if by_station and (
            own := self._by_station(squares[:, _DIRECT], freedom[:, _DIRECT], station)
        ):
            factors, level = own[0], own[1] / np.sqrt(1 - shared)
        scale = max(self.scale * level, least)
        shares = moments[0].mean(axis=0)
        changes: dict[str, Any] = {
            "scale": scale,
            "factors": factors,
            "outlier_share": float(np.clip(shares[_OUTLIER], _LEAST_OUTLIER_SHARE, 0.3)),
        }
        if self.wide_share:
            ratio = self.wide_ratio * growth[_WIDE] * self.scale / scale
            changes["wide_ratio"] = float(np.clip(ratio, _LEAST_TAIL, _WIDEST_TAIL))
            changes["wide_share"] = float(
                np.clip(_relaxed(self.wide_share, shares[_WIDE]), 1e-4, 0.25)
            )
        if self.late_share:
            # E[delay | residual] = mean + width² / (width² + σ²) · (residual − mean)
            means, widths = self.late_mean * _LATE_MEANS, self.late_mean * _LATE_WIDTHS
            chance, first = moments[:2, :, _LATE]
            gain = widths**2 / (widths**2 + direct[:, None] ** 2)
            delay = (chance * means + gain * (first - chance * means)).sum() / (chance.sum() + 1e-9)
            shortest = _LEAST_TAIL * float(np.median(direct)) * scale / self.scale
            changes["late_mean"] = max(_relaxed(self.late_mean, delay), shortest)
            changes["late_share"] = float(
                np.clip(_relaxed(self.late_share, shares[_LATE].sum()), 1e-4, 0.4)
            )
        return evolve(self, **changes)

    def _by_station(
        self, squares: Array, freedom: Array, station: Array
    ) -> tuple[Array, float] | None:
        """If stations differ: each one's factor, and by how much the typical noise should grow.

        Each variance has a scaled inverse-χ² prior, whose strength is the likeliest of a few.
        """
        squares, freedom = (
            np.bincount(station + 1, part, len(self.factors))[1:] for part in (squares, freedom)
        )
        squares, freedom = squares * self.factors[:-1] ** 2, np.maximum(freedom, 0)
        if not squares.sum() > 0 < freedom.sum():
            return None
        pooled = squares.sum() / freedom.sum()
        typical = np.median((squares / (freedom + 1e-9))[freedom >= np.median(freedom)])
        prior, level = np.meshgrid(
            [2.0, 4, 8, 16, 32, 64], (typical or pooled) * np.geomspace(1 / 4, 2, 10)
        )
        prior, level = prior.reshape(-1, 1), level.reshape(-1, 1)
        evidence = gammaln((prior + freedom) / 2) - gammaln(prior / 2)
        evidence += prior / 2 * np.log(prior * level / 2)
        evidence -= (prior + freedom) / 2 * np.log((prior * level + squares) / 2)
        best = evidence.sum(axis=1).argmax()
        if evidence[best].sum() + freedom.sum() * (np.log(pooled) + 1) / 2 < DECISIVE:
            return None
        variances = (prior[best] * level[best] + squares) / (prior[best] + freedom)
        typical = np.median(variances)
        return np.append(np.sqrt(variances / typical), 1), float(np.sqrt(typical))

    def _squares(self, moments: Array, direct: Array) -> tuple[Array, Array]:
        """Shape (values, 2), direct and wide: squared residuals in sigmas, and their freedom."""
        variances = (direct[:, None] * np.array([1, self.wide_ratio])) ** 2
        chance, _, second, fitted = moments[..., : _WIDE + 1]
        return second / variances, chance - fitted / variances


def _relaxed(old: float, new: float) -> float:
    return float(old * np.clip(new / old, 0.5, 2) ** _OVERRELAXATION)


def components_of(
    model: LinearModel, noises: Sequence[Noise], extra: Array | float = 0.0
) -> Components:
    """For every value. `extra` is a variance to add to its direct noise."""
    result = Components(*np.empty((3, len(model.row), _OUTLIER + 1)))
    extra = np.broadcast_to(extra, len(model.row))
    for column, noise in enumerate(noises):
        own = model.column == column
        direct = np.sqrt(noise.direct(model.sigma[own], model.station[own]) ** 2 + extra[own])
        for whole, part in zip(result, noise.components(direct), strict=True):
            whole[own] = part
    return result


def posterior_of(model: LinearModel, noise: Components) -> Posterior:
    """Each event's unknowns, as a step from where the model was linearised."""
    variances = noise.variances[:, _DIRECT]
    root = covariance_root(model, 1 / variances)
    slopes = np.einsum("vi,vij->vj", model.own_slopes, root[model.event])
    order = np.lexsort((model.residual**2 / variances, model.event))
    tails = np.isfinite(noise.log_weights[:, _WIDE:_OUTLIER]).any()
    mean, covariance, evidence, moments = mixture_posterior(
        np.append(model.first, len(order)),
        model.residual[order],
        slopes[order],
        Components(*(part[order] for part in noise)),
        _BEAM_WITH_TAILS if tails else _BEAM,
    )
    moments[:, order] = moments.copy()
    return Posterior(
        np.einsum("eij,ej->ei", root, mean),
        root @ covariance @ root.swapaxes(1, 2),
        evidence + np.log(np.abs(np.einsum("eii->ei", root))).sum(axis=1),
        moments,
    )


def working_values(posterior: Posterior, noise: Components) -> tuple[Array, Array]:
    """Weights and residuals with which least squares has the mixture's own gradient."""
    chance, first = posterior.moments[:2]
    weights = (chance / noise.variances).sum(axis=1)
    return weights, ((first - chance * noise.means) / noise.variances).sum(axis=1) / weights
