"""An arctangent that kernels can inline. The C library's is most of a bearing's time.

Symmetry brings the angle into the first octant, and atan t = π/4 + atan((t − 1) / (t + 1)) to
within π/8 of zero. There, atan(t) / t is a polynomial in t² to the last digit or two.
"""

import math

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from geoloc_core.numerics.jit import subkernel

_TAN_EIGHTH = math.sqrt(2) - 1
_SERIES = Chebyshev.interpolate(lambda u: np.arctan(u**0.5) / u**0.5, 10, (0, _TAN_EIGHTH**2))
_COEFFICIENTS = tuple(_SERIES.convert(kind=Polynomial).coef.tolist())


@subkernel
def atan2(y: float, x: float) -> float:
    steep = abs(y) > abs(x)
    short, long = abs(x) if steep else abs(y), abs(y) if steep else abs(x)
    far = 1.0 * (short > _TAN_EIGHTH * long)
    t = (short - far * long) / (long + far * short + 1e-300)
    c, u = _COEFFICIENTS, t * t
    v = u * u
    even = c[0] + v * (c[2] + v * (c[4] + v * (c[6] + v * (c[8] + v * c[10]))))
    odd = c[1] + v * (c[3] + v * (c[5] + v * (c[7] + v * c[9])))
    angle = far * (math.pi / 4) + t * (even + u * odd)
    angle = abs(steep * (math.pi / 2) - angle)
    return math.copysign((x < 0) * math.pi - angle, y)
