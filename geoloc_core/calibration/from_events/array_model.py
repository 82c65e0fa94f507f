"""What was learned about an array, and how it corrects a problem."""

import numpy as np
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array, in_three_dimensions
from geoloc_core.calibration.from_events.noise import Noise
from geoloc_core.calibration.from_events.terms import Terms
from geoloc_core.interfaces.problem import Problem

# Of the array's size. Up to here simulated ellipses hold, and mixed-up arrays lie beyond it.
WORST_SURVEY = 0.1


@frozen(kw_only=True, eq=False)
class TypeNoise:
    """What is left of one type's errors once the shared terms are taken out."""

    mixture: Noise
    unit: float
    """The median of the sigmas that the mixture's scale multiplies."""
    inflation: float
    """What widens a 95% ellipse enough for the noise being only an estimate."""
    unresolved: Array
    """The variance of the shared terms that shows in each station's residuals; then in others'."""
    path: float
    """The variance that each path adds, where that could be told from noise."""
    variation: float
    """The variance that changing conditions add, until each epoch's are estimated."""

    def typical(self, factor: float = 1.0) -> float:
        """The direct noise of a station with this factor, in SI units and radians."""
        return float(np.sqrt((self.mixture.scale * factor * self.unit) ** 2 + self.path))

    def exceeds(self, ratio: float) -> bool:
        """Whether any station is noisier by this ratio than the sigmas that were stated."""
        return self.typical(float(self.mixture.factors[:-1].max())) > ratio * self.unit


@frozen(kw_only=True, eq=False)
class ArrayModel:
    terms: Terms
    mean: Array
    covariance: Array
    probabilities: dict[str, float]
    """That each group of terms is needed."""
    variation: Array
    """The variances, from epoch to epoch, of the log of the speed and of the wind's two parts."""
    is_gusty: bool = False
    """Whether each event is an epoch of its own."""
    has_wild_references: bool = False
    """Whether outliers hit references too, which no estimator can leave out."""
    is_gross: bool = False
    """Whether the stated array was so far off that the fit may have gone astray."""
    has_rivals: bool = False
    """Whether one sensor is far off, and the events cannot settle which or where."""
    is_rejected: bool = False
    """Whether its own run was found to have a gross fault, which it only mimics."""
    is_by_hand: bool = False
    """Whether the rows are bearings that were taken by hand."""
    noise: dict[str, TypeNoise]
    tail_inflation: float
    """What a covariance under noise with tails is multiplied by, for its ellipse to hold 95%."""
    has_structure: bool
    """Whether the evidence for any shared term, or for variation, is decisive."""

    @property
    def needs_refit(self) -> bool:
        """Whether least squares, with one sigma a value, falls short of this model."""
        has_tails = any(noise.mixture.has_tails for noise in self.noise.values())
        return bool(self.variation.any()) or has_tails or self.has_wild_references

    @property
    def outlier_share(self) -> float:
        return max(noise.mixture.outlier_share for noise in self.noise.values())

    @property
    def shifts(self) -> Array:
        """From each station's stated place to its learned one, in metres east, north and up."""
        return self.terms.by_station(self.mean, "position")[:-1]

    def rebuilds(self, stated: Problem) -> bool:
        """Whether most sensors move further than any survey errs.

        Events fix an array's shape alone. Its place and heading come from the stated positions,
        and with swapped names or coordinates those say nothing.
        """
        moves = np.linalg.norm(self.shifts[self.terms.survey > 0], axis=1)
        sigmas = np.nan_to_num(0.0 if stated.position_sigmas is None else stated.position_sigmas)
        most = max(WORST_SURVEY * self.terms.size, 3 * float(np.median(sigmas)))
        return bool(len(moves) and np.median(moves) > most)

    def corrected(self, problem: Problem, keep_stated: bool = False) -> Problem:
        """Without the shared errors, and with the direct noise as its sigmas.

        `keep_stated` is for a run that the model was not learned from, whose own sigmas count.
        """
        stations, sigmas = self.terms.stations.of_rows(problem), problem.sigmas.copy()
        for column, kind in enumerate(problem.measurements):
            noise = self.noise.get(kind.name)
            if noise is None or (keep_stated and kind.name not in problem.unstated):
                continue
            # A sigma that is not stated stands at 1 in the column's own unit.
            base = sigmas[:, column] * (noise.unit / kind.scale if keep_stated else 1)
            direct = noise.inflation * noise.mixture.direct(base, stations[0])
            sigmas[:, column] = np.sqrt(
                direct**2 + noise.path * noise.inflation**2 + noise.unresolved[stations[0]]
            )
        return evolve(
            self.terms.corrected(problem, self.mean, stations),
            sigmas=sigmas,
            unstated=tuple(name for name in problem.unstated if name not in self.noise),
            position_sigmas=None,
        )

    def stations_of(self, corrected: Problem) -> Array:
        """`Stations.of_rows`, for a problem whose sensors this model has moved already."""
        stations, frame = self.terms.stations, corrected.frame
        shifts = in_three_dimensions(self.shifts[:, : corrected.dims])
        homes = frame.from_cartesian(np.nan_to_num(stations.homes))
        homes = frame.cartesian(homes + shifts / frame.stretch(homes))
        homes[~stations.fixed] = np.nan
        return evolve(stations, homes=homes).of_rows(corrected)

    def loosened(self, corrected: Problem) -> Problem:
        """For an estimator, which takes noise as Gaussian: sigmas that cover the tails too."""
        if not self.needs_refit:
            return corrected
        sigmas = corrected.sigmas.copy()
        for column, kind in enumerate(corrected.measurements):
            if noise := self.noise.get(kind.name):
                overall = noise.mixture.overall(sigmas[:, column])
                sigmas[:, column] = np.sqrt(overall**2 + noise.variation)
        return evolve(corrected, sigmas=sigmas)
