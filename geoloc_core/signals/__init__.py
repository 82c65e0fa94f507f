"""From waveforms, of radio or of sound, to measurements."""

from geoloc_core.signals.ambiguity import Peak, find_peak
from geoloc_core.signals.audio.synthesis import simulate_audio
from geoloc_core.signals.iq.synthesis import simulate_iq

__all__ = ["Peak", "find_peak", "simulate_audio", "simulate_iq"]
