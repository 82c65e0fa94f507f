"""From raw IQ samples to time and frequency differences."""

from geoloc_core.signals.ambiguity import Peak, find_peak
from geoloc_core.signals.iq.synthesis import simulate_iq

__all__ = ["Peak", "find_peak", "simulate_iq"]
