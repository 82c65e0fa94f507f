"""The normal equations of a small array, for which sparse matrices cost more than they save."""

from functools import cached_property

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.linear_model import LinearModel
from geoloc_core.calibration.from_events.normal_equations import NormalEquations

# Dense products grow with the square of the terms. They break even at about twenty sensors.
_MOST_TERMS = 80


def normal_equations(model: LinearModel, weights: Array, epochs: Array) -> NormalEquations:
    form = DenseEquations if model.shared_slopes.shape[1] <= _MOST_TERMS else NormalEquations
    return form(model, weights, model.residual, epochs)


class DenseEquations(NormalEquations):
    @cached_property
    def _dense(self) -> Array:
        """G̃."""
        slopes = self.model.shared_slopes.toarray()
        slopes *= self._scale
        return slopes

    @cached_property
    def information(self) -> Array:
        absorbed = _sums(self._basis, self.model.event, self._dense)
        return self._dense.T @ self._dense - absorbed.T @ absorbed

    @cached_property
    def gradient(self) -> Array:
        return self.residuals @ self._dense

    @cached_property
    def effects(self) -> Array:
        return np.einsum("vt,vt->t", self._dense, self._dense)


def by_epoch(equations: NormalEquations) -> tuple[Array, Array]:
    """The first two of `equations.local`, without the third, which is most of its work."""
    left, epoch = equations.conditions[1], equations.epochs[equations.model.event]
    totals = _sums(left, epoch, np.column_stack([left, equations.residuals])).reshape(-1, 3, 4)
    return totals[..., :3], totals[..., 3]


def _sums(columns: Array, owner: Array, others: Array) -> Array:
    """For each owner and each of the `columns`, a row: its products with `others`, summed."""
    count, width = columns.shape
    rows = (owner[:, None] * width + np.arange(width)).ravel()
    shape = (owner.max() + 1) * width, count
    return sparse.csc_array((columns.ravel(), rows, width * np.arange(count + 1)), shape) @ others
