"""The normal equations of the shared terms, with everything else eliminated.

Each event's own unknowns go by a Schur complement. With Q an orthonormal basis of its weighted
slopes √W·J, the shared terms keep only what that event cannot absorb:

    H = G̃ᵀG̃ − (QᵀG̃)ᵀ(QᵀG̃)        g = G̃ᵀ(r̃ − Q·Qᵀr̃)        G̃ = √W·G,  r̃ = √W·r

Where speed and wind vary, each epoch has three more unknowns, which go the same way.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from geoloc_core.base.arrays import Array
from geoloc_core.calibration.from_events.linear_model import LinearModel, covariance_root


class NormalEquations:
    def __init__(self, model: LinearModel, weights: Array, residuals: Array, epochs: Array) -> None:
        """`epochs` has one entry an event, and numbers them from zero."""
        self.model, self.epochs = model, epochs
        self.root = covariance_root(model, weights)
        self.weights, self._scale = weights, np.sqrt(weights)[:, None]
        self._basis = np.einsum(
            "vi,vij->vj", self._scale * model.own_slopes, self.root[model.event]
        )
        self.residuals = self._split(self._scale * residuals[:, None])[1][:, 0]

    @cached_property
    def _slopes(self) -> sparse.csr_array:
        return sparse.csr_array(self.model.shared_slopes.multiply(self._scale))

    @cached_property
    def absorbed(self) -> sparse.csr_array:
        """QᵀG̃, with a row for each unknown of each event."""
        return _gather(self._basis, self.model.event) @ self._slopes

    @cached_property
    def information(self) -> Array:
        return (self._slopes.T @ self._slopes - self.absorbed.T @ self.absorbed).toarray()

    def sparse_information(self) -> sparse.csr_array:
        """G̃ᵀ(G̃ − Q·QᵀG̃), which is the quicker where each value touches few of many terms."""
        used = np.flatnonzero(np.diff(self._slopes.indptr))
        basis = sparse.csr_array(_gather(self._basis, self.model.event).T)[used]
        slopes = self._slopes[used]
        return sparse.csr_array(slopes.T) @ (slopes - basis @ self.absorbed)

    @cached_property
    def leverages(self) -> Array:
        """How much of each value its own event absorbs."""
        return (self._basis**2).sum(axis=1)

    @cached_property
    def gradient(self) -> Array:
        return self._slopes.T @ self.residuals

    @cached_property
    def effects(self) -> Array:
        """For each term, the sum of its squared slopes in sigmas, before events absorb any."""
        return np.bincount(self._slopes.indices, self._slopes.data**2, self._slopes.shape[1])

    @cached_property
    def conditions(self) -> tuple[Array, Array]:
        """The weighted slopes of speed and wind: what each event absorbs, and what it leaves."""
        return self._split(self._scale * self.model.condition_slopes)

    @cached_property
    def local(self) -> tuple[Array, Array, Array]:
        """For each epoch's conditions: their information, their gradient, and their coupling to
        the shared terms, shape (epochs, 3, terms).
        """
        information, gradient = self.local_alone
        coupling = (self._by_epoch @ self._slopes).toarray().reshape(len(information), 3, -1)
        return information, gradient, coupling

    @cached_property
    def local_alone(self) -> tuple[Array, Array]:
        """The same without the coupling."""
        information = (self._by_epoch @ self.conditions[1]).reshape(-1, 3, 3)
        return information, (self._by_epoch @ self.residuals).reshape(-1, 3)

    @cached_property
    def _by_epoch(self) -> sparse.csr_array:
        return _gather(self.conditions[1], self.epochs[self.model.event])

    def local_covariances(self, variances: Array) -> Array:
        """Each epoch's, given the shared terms, under a prior with these three variances."""
        widths = np.sqrt(variances)
        outer = np.outer(widths, widths)
        return outer * np.linalg.inv(np.eye(3) + outer * self.local[0])

    def event_steps(self, shared: Array, local: Array) -> Array:
        """How each event's unknowns give way when the shared terms and the conditions step."""
        absorbed = (self.absorbed @ shared).reshape(len(self.root), -1)
        absorbed += np.einsum("eij,ej->ei", self.conditions[0], local[self.epochs])
        return -np.einsum("eij,ej->ei", self.root, absorbed)

    def left_of(self, residuals: Array) -> Array:
        """What remains of them, once each event has been fitted to its own."""
        return (self._split(self._scale * residuals[:, None])[1] / self._scale)[:, 0]

    def _split(self, columns: Array) -> tuple[Array, Array]:
        absorbed = self.model.by_event(np.einsum("vi,vj->vij", self._basis, columns))
        return absorbed, columns - np.einsum("vi,vij->vj", self._basis, absorbed[self.model.event])


def _gather(columns: Array, owner: Array) -> sparse.csr_array:
    """The matrix that sums each of the `columns` times a value, over the values of each owner."""
    count, width = columns.shape
    rows = owner[:, None] * width + np.arange(width)
    shape = ((owner.max() + 1) * width, count)
    return sparse.csc_array(
        (columns.ravel(), rows.ravel(), width * np.arange(count + 1)), shape
    ).tocsr()
