"""The built-in measurement types."""

from geoloc_core.models.measurements.angles import Bearing, Elevation
from geoloc_core.models.measurements.arrivals import Tdoa, Toa
from geoloc_core.models.measurements.doppler import Fdoa
from geoloc_core.models.measurements.ranges import Range

BUILT_IN = (Toa(), Bearing(), Elevation(), Tdoa(), Fdoa(), Range())
