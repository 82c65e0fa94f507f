"""The built-in measurement types."""

from geoloc_core.measurements.angles import Bearing, Elevation
from geoloc_core.measurements.arrivals import Tdoa, Toa
from geoloc_core.measurements.doppler import Fdoa

BUILT_IN = (Toa(), Bearing(), Elevation(), Tdoa(), Fdoa())
