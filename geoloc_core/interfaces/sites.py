"""What a measurement type knows about the sensors."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from geoloc_core.base.arrays import Array, length


class Sites:
    """Where a batch of sensors stood when they measured, in the Cartesian frame.

    Vectors have shape (..., 3) and broadcast against emitters of shape (..., 3).
    `sites["speed"]`, like every parameter that a type declares, broadcasts against (...).
    """

    def __init__(self, fields: Mapping[str, Array], rows: Array | None = None) -> None:
        # Fields are stored with the row axis last and gathered on first use: NumPy is several
        # times faster when each component is contiguous, and most types read two or three fields.
        self._fields = fields
        self._rows = rows
        self._gathered: dict[str, Array] = {}
        self._table: Sites | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        """What was derived may hold addresses, which mean nothing in another process."""
        return type(self), (self._fields, self._rows)

    @classmethod
    def of(cls, **fields: Array | float) -> "Sites":
        """From arrays with one entry a sensor, or numbers that hold for all."""
        return cls(
            {name: np.array(np.transpose(v), float, order="C") for name, v in fields.items()}
        )

    def __getitem__(self, name: str) -> Array:
        if name not in self._gathered:
            field = self._fields[name]
            if field.ndim and self._rows is not None:
                field = field.take(self._rows, axis=-1)
            parts = max(self._fields[name].ndim - 1, 0)
            self._gathered[name] = field.transpose(*range(parts, field.ndim), *range(parts)[::-1])
        return self._gathered[name]

    def __contains__(self, name: str) -> bool:
        return name in self._fields

    @property
    def position(self) -> Array:
        return self["position"]

    @property
    def velocity(self) -> Array:
        """The sensor's velocity relative to the emitter."""
        return self["velocity"]

    @property
    def reference(self) -> "Sites":
        """The sites that differences are measured against."""
        renamed = {
            name.removeprefix("reference_"): field
            for name, field in self._fields.items()
            if name.startswith("reference_")
        }
        return Sites({**self._fields, **renamed}, self._rows)

    def distance(self, emitter: Array) -> Array:
        return length(emitter - self.position)

    def direction(self, emitter: Array) -> Array:
        """Unit vectors toward the emitter; zero where it stands on the sensor."""
        offset = emitter - self.position
        return offset / np.maximum(length(offset), 1e-150)[..., None]

    def local(self, emitter: Array) -> Array:
        """The emitter's offset along each sensor's own east, north and up."""
        offset = emitter - self.position
        return np.einsum("...ij,...j->...i", self["axes"], offset) if "axes" in self else offset

    def from_local(self, east: Array, north: Array, up: Array) -> Array:
        """Cartesian vectors from components along each sensor's own axes."""
        vectors = np.array([east, north, up]).transpose(*range(1, np.ndim(east) + 1), 0)
        return np.einsum("...ij,...i->...j", self["axes"], vectors) if "axes" in self else vectors

    def take(self, rows: Array) -> "Sites":
        """A view of some rows, in the shape of `rows`."""
        view = Sites(self._fields, rows if self._rows is None else self._rows[rows])
        view._table = self._whole
        return view

    def compact(self) -> "Sites":
        """A one-dimensional view, or a copy of it if it would keep more rows alive than its own."""
        if self._rows is not None and len(self._rows) >= self._whole._length:
            return self
        return self._copy()

    @property
    def indexed(self) -> "tuple[Sites, Array] | None":
        """The one-dimensional sites that these are a view of, and the index of each in those."""
        return self._whole, self._index

    @cached_property
    def derived(self) -> dict[Any, Any]:
        """Where others may keep what they have worked out from these sites."""
        return {}

    def replace(self, **fields: Array | float) -> "Sites":
        """A copy of one-dimensional sites, with some fields changed or added."""
        kept = self if self._rows is None else self._copy()
        return Sites({**kept._fields, **Sites.of(**fields)._fields})

    def seen_from(self, emitter_velocity: Array) -> "Sites":
        """These sites as a moving emitter sees them. The velocity broadcasts against them."""
        fields = {name: self[name] for name in self._fields}
        for name in fields.keys() & {"velocity", "reference_velocity"}:
            fields[name] = fields[name] - emitter_velocity
        return _Gathered(fields)

    def varying(self) -> list[Array]:
        """One array for each number that tells one-dimensional sites apart."""
        names = [name for name, field in self._fields.items() if field.ndim and "axes" not in name]
        return [part for name in names for part in np.atleast_2d(self[name].T)]

    @property
    def _whole(self) -> "Sites":
        if self._table is None and self._rows is not None:
            self._table = Sites(self._fields)
        return self._table or self

    @property
    def _length(self) -> int:
        return max((field.shape[-1] for field in self._fields.values() if field.ndim), default=0)

    @cached_property
    def _index(self) -> Array:
        return (
            np.arange(self._length) if self._rows is None else self._whole._index.take(self._rows)
        )

    def _copy(self) -> "Sites":
        rows = self._whole._index if self._rows is None else self._rows
        return Sites({k: v.take(rows, axis=-1) if v.ndim else v for k, v in self._fields.items()})


class _Gathered(Sites):
    """Sites whose fields already have their final shape."""

    def __getitem__(self, name: str) -> Array:
        return self._fields[name]

    @property
    def reference(self) -> Sites:
        return _Gathered(super().reference._fields)

    @property
    def indexed(self) -> None:
        return None
