"""The normal equations of a small array, for which sparse matrices cost more than they save."""

from functools import cached_property

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.linear_model import LinearModel
from geoloc_core.calibration.from_events.normal_equations import NormalEquations

# Dense products grow with the square of the terms. They break even at about twenty sensors.
_MOST_TERMS = 80


def normal_equations(
    model: LinearModel, weights: Array, residuals: Array, epochs: Array
) -> NormalEquations:
    form = DenseEquations if model.shared_slopes.shape[1] <= _MOST_TERMS else NormalEquations
    return form(model, weights, residuals, epochs)


class DenseEquations(NormalEquations):
    @cached_property
    def _dense(self) -> Array:
        """G̃."""
        slopes = self.model.shared_slopes.toarray()
        slopes *= self._scale
        return slopes

    @cached_property
    def absorbed(self) -> Array:
        return _sums(self._basis, self.model.event, self._dense)

    @cached_property
    def information(self) -> Array:
        return self._dense.T @ self._dense - self.absorbed.T @ self.absorbed

    @cached_property
    def gradient(self) -> Array:
        return self.residuals @ self._dense

    @cached_property
    def effects(self) -> Array:
        return np.einsum("vt,vt->t", self._dense, self._dense)

    @cached_property
    def local(self) -> tuple[Array, Array, Array]:
        information, gradient = self.local_alone
        return information, gradient, self._epoch_sums(self._dense)

    @cached_property
    def local_alone(self) -> tuple[Array, Array]:
        totals = self._epoch_sums(np.column_stack([self.conditions[1], self.residuals]))
        return totals[..., :3], totals[..., 3]

    def _epoch_sums(self, columns: Array) -> Array:
        totals = _sums(self.conditions[1], self.epochs[self.model.event], columns)
        return totals.reshape(-1, 3, columns.shape[1])


def _sums(columns: Array, owner: Array, others: Array) -> Array:
    """For each owner and each of the `columns`, a row: its products with `others`, summed."""
    count, width = columns.shape
    rows = (owner[:, None] * width + np.arange(width)).ravel()
    shape = (owner.max() + 1) * width, count
    return sparse.csc_array((columns.ravel(), rows, width * np.arange(count + 1)), shape) @ others
