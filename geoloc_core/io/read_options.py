"""How to read a recording and its tables: the flags that the commands share."""

from collections.abc import Mapping, Sequence
from typing import Any

from attrs import Factory, fields_dict, frozen

from geoloc_core.base.errors import InputError
from geoloc_core.base.timestamps import NANO
from geoloc_core.interfaces.measurement import Measurement
from geoloc_core.io.projection import Projection
from geoloc_core.io.tabular.dialect import Dialect
from geoloc_core.models.propagation import parse_speed

_CHOICES = {
    "north": ("true", "grid", "magnetic", "heading"),
    "path": ("straight", "surface"),
    "positions": ("rows", "sensors"),
}


@frozen(kw_only=True)
class ReadOptions:
    sensors: Any = None
    speed: float | str | None = None
    sigma: Mapping[str, float] = Factory(dict)
    carrier: float | None = None
    known: Mapping[str, float] = Factory(dict)
    dims: int | None = None
    emitter_height: float | None = None
    columns: Mapping[str, str] = Factory(dict)
    crs: str | None = None
    north: str = "true"
    encoding: str | None = None
    decimal: str | None = None
    wind: Sequence[float] | None = None
    side: str | None = None
    path: str = "straight"
    declination: float | None = None
    unit: Mapping[str, str] = Factory(dict)
    date_order: str | None = None
    sheet: str | None = None
    positions: str | None = None

    def __attrs_post_init__(self) -> None:
        for name, words in _CHOICES.items():
            if (value := getattr(self, name)) is not None and value not in words:
                listed = f"{', '.join(words[:-1])} or {words[-1]}"
                raise InputError(f"--{name} is {listed}, not {value!r}.")
        if self.declination is not None and not abs(self.declination) <= 180:
            raise InputError(f"--declination is from -180 to 180°, not {self.declination}.")
        if self.carrier is not None and not self.carrier > 0:
            raise InputError(f"--carrier must be a positive number of hertz, not {self.carrier}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "ReadOptions":
        """From a function's `locals()`, in which None means that an option was not given."""
        return cls(**{n: arguments[n] for n in fields_dict(cls) if arguments.get(n) is not None})

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        usual = ReadOptions()
        return {
            name: value
            for name in fields_dict(ReadOptions)
            if (value := getattr(self, name)) is not None
            and (getattr(usual, name) is None or value != getattr(usual, name))
        }

    @property
    def dialect(self) -> Dialect:
        return Dialect(
            columns=self.columns,
            units=self.unit,
            encoding=self.encoding,
            decimal=self.decimal,
            date_order=self.date_order,
            sheet=self.sheet,
        )

    def projection(self) -> Projection | None:
        return Projection(self.crs, self.north == "grid") if self.crs else None

    def sigma_of(self, kind: Measurement) -> float | None:
        """What `--sigma` gives for a type; in seconds, if it is an arrival time."""
        if kind.is_arrival_time and f"{kind.name}_ns" in self.sigma:
            return self.sigma[f"{kind.name}_ns"] / NANO
        return self.sigma.get(kind.name)

    def known_values(self) -> dict[str, float]:
        """The numbers that `--known` and the flags of their own give."""
        speed = None if self.speed is None else parse_speed(self.speed)
        own = {"speed": speed, "carrier": self.carrier, "emitter_height": self.emitter_height}
        return {name: value for name, value in {**own, **self.known}.items() if value is not None}
