"""The Measurement interface."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from geoloc_core.base.arrays import Array, wrapped
from geoloc_core.interfaces.sites import Sites

CompiledModel = tuple[Any, ...]
"""A function, and then its arguments after the emitter."""


class Measurement(ABC):
    """A measurement type: one number a detection, as a function of the emitter's position.

        value = predict(emitter, sites) + offset + Gaussian noise

    Only `name`, `unit` and `predict` are required. Reading files, simulating, bounding, plotting
    and every estimator are written against this class alone.
    """

    name: ClassVar[str]
    """The column that holds the values."""

    unit: ClassVar[str]
    """The unit of that column."""

    scale: ClassVar[float] = 1.0
    """Multiplies the column into the unit of `predict`: π/180 for degrees."""

    period: ClassVar[float | None] = None
    """Residuals wrap at this period, in the unit of `predict`."""

    offset: ClassVar[str | None] = None
    """The name of an additive unknown that all of one event's values share, such as its power."""

    parameters: ClassVar[Mapping[str, float | None]] = {}
    """Numbers that the model reads as `sites[name]`, with their defaults. None: no default."""

    differential: ClassVar[bool] = False
    """The value is `sensor` minus `reference`, so values that share a reference are correlated."""

    uses_velocity: ClassVar[bool] = False
    uses_height: ClassVar[bool] = True

    @property
    def is_arrival_time(self) -> bool:
        """Set it to True if values are instants in seconds, and the offset the emission time.

        They are then read without losing a digit, and cut streams into windows.
        """
        # Before types could say so, one that stood in for the built-in did it by taking its name.
        return self.name == "toa"

    @abstractmethod
    def predict(self, emitter: Array, sites: Sites) -> Array:
        """Noise-free values without the offset: shape (...) for emitters of shape (..., 3)."""

    def jacobian(self, emitter: Array, sites: Sites) -> Array:
        """The gradient of `predict`, shape (..., 3). By default from central differences."""
        step = 1e-5 * sites.distance(emitter)[..., None] + 1e-7
        changes = [
            self.residual(
                self.predict(emitter + step * axis, sites),
                self.predict(emitter - step * axis, sites),
            )
            for axis in np.eye(3)
        ]
        return np.stack(changes, axis=-1) / (2 * step)

    def compiled_model(self, sites: Sites) -> CompiledModel | None:
        """`predict` and `jacobian` for one emitter and one site, which makes searches faster.

        Return a function that Numba can compile, and then its arguments: numbers, or arrays with
        one entry for each of the one-dimensional `sites`. It is called with the emitter and one
        site's entries, vectors as tuples, and returns the value and the three parts of its
        gradient. Return None wherever it would differ from `predict`.
        """
        return None

    def residual(self, measured: Array, predicted: Array) -> Array:
        """`measured` minus `predicted`, wrapped at `period`. Set `period`; do not override."""
        difference = measured - predicted
        return difference if self.period is None else wrapped(difference, self.period)

    def starts(self, values: Array, sites: Sites, level: Array | None) -> Array | None:
        """Closed-form positions for a batch of events, if the type has any.

        `values` and `sites` have shape (events, rows), with NaN values where nothing was
        measured. `level` is each emitter's Cartesian z where it is known. The result has shape
        (events, solutions, 3), with NaN for the solutions that do not exist.
        """
        return None


def compiled_model_of(kind: Measurement, sites: Sites) -> CompiledModel | None:
    """The type's compiled model, unless it was written for another `predict` or `jacobian`."""
    author = next(base for base in type(kind).__mro__ if "compiled_model" in vars(base))
    for name in ("predict", "jacobian"):
        method = getattr(kind, name)
        if getattr(method, "__func__", method) is not getattr(author, name, None):
            return None
    return kind.compiled_model(sites)
