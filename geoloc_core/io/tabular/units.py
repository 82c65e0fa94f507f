"""Units as people spell them, and the factors between them."""

import math
from fractions import Fraction

from geoloc_core.base.arrays import Array

# Exact by definition: the international foot of 1959, and the US survey foot of 1893.
FOOT, SURVEY_FOOT = Fraction(3048, 10_000), Fraction(1200, 3937)
_MILLI, _MICRO, _NANO = (Fraction(1, 1000**power) for power in (1, 2, 3))

# Each quantity's spellings, with their size in its first unit.
_SIZES: dict[str, dict[str, Fraction | float]] = {
    "length": {
        "m metres meters metre meter": 1,
        "km kilometres kilometers": 1000,
        "cm centimetres centimeters": Fraction(1, 100),
        "mm millimetres millimeters": _MILLI,
        "ft feet foot": FOOT,
        "usft ftus us-ft": SURVEY_FOOT,
        "in inch inches": FOOT / 12,
        "yd yds yards": 3 * FOOT,
        "fathoms": 6 * FOOT,
        "mi miles": 5280 * FOOT,
        "nmi nm": 1852,
    },
    "time": {
        "s sec secs second seconds": 1,
        "ms msec millis millisecond milliseconds": _MILLI,
        "us μs usec micros microsecond microseconds": _MICRO,
        "ns nsec nanos nanosecond nanoseconds": _NANO,
        "ps picoseconds": _NANO / 1000,
        "min minutes": 60,
        "h hr hours": 3600,
        "days": 86_400,
    },
    "angle": {
        "deg degrees degree ° º dd dms": 1,
        "rad radians radian": 180 / math.pi,
        "mrad": 0.18 / math.pi,
        "gon": Fraction(360, 400),
        "mil mils": Fraction(360, 6400),  # NATO's, as on military compasses.
    },
    "frequency": {"hz hertz": 1, "khz": 10**3, "mhz": 10**6, "ghz": 10**9},
    "speed": {
        "m/s mps": 1,
        "km/s": 1000,
        "cm/s": Fraction(1, 100),
        "ft/s fps": FOOT,
        "km/h kmh kph": Fraction(1000, 3600),
        "mph": 5280 * FOOT / 3600,
        "kn kt kts knots": Fraction(1852, 3600),
    },
    "temperature": {
        "°c ºc c degc celsius k kelvin": 1,
        "°f ºf f degf fahrenheit": Fraction(5, 9),
    },
}
_UNITS = {
    spelling: (quantity, Fraction(size))
    for quantity, sizes in _SIZES.items()
    for spellings, size in sizes.items()
    for spelling in spellings.split()
}
_FREEZING = {"k": 273.15, "kelvin": 273.15} | dict.fromkeys(
    ("°f", "ºf", "f", "degf", "fahrenheit"), 32.0
)


def quantity(unit: str) -> str | None:
    """What a unit measures, such as `length`; None if it is not known."""
    return _UNITS.get(unit.casefold(), (None,))[0]


def factor(stated: str, wanted: str) -> Fraction | None:
    """How many of `wanted` make one of `stated`; None if they do not measure the same thing."""
    stated, wanted = stated.casefold(), wanted.casefold()
    if stated == wanted:
        return Fraction(1)
    if quantity(stated) is None or quantity(stated) != quantity(wanted):
        return None
    return _UNITS[stated][1] / _UNITS[wanted][1]


def differ(stated: str, wanted: str) -> bool:
    """Whether converting between them changes the numbers."""
    return factor(stated, wanted) != 1 or _freezing(stated) != _freezing(wanted)


def convert(values: Array, stated: str, wanted: str) -> Array:
    ratio = factor(stated, wanted)
    assert ratio is not None
    return (values - _freezing(stated)) * float(ratio) + _freezing(wanted)


def choices(wanted: str) -> str:
    """The units that convert to this one, for a message."""
    sizes = _SIZES.get(quantity(wanted) or "", {wanted: 1})
    return ", ".join(spellings.split()[0] for spellings in sizes)


def _freezing(unit: str) -> float:
    return _FREEZING.get(unit.casefold(), 0.0)
