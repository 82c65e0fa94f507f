"""A clip: one channel of one file, placed in time and given to a sensor."""

import numpy as np
from attrs import frozen

from geoloc_core.base.arrays import Array
from geoloc_core.signals.audio.sound_files import SoundFile


@frozen(eq=False)
class Clip:
    file: SoundFile
    channel: int
    """Counted from 0."""

    sensor: int
    """Its row among the sensor table's names."""

    window: str
    speed: float
    samples: Array
    seconds: Array
    """Two or more sample numbers, and their times after the run's origin."""

    source: str
    step: float
    """Where the start time came from, and how finely that gives it."""

    @property
    def rate(self) -> float:
        return float((self.samples[-1] - self.samples[0]) / (self.seconds[-1] - self.seconds[0]))

    @property
    def begin(self) -> float:
        return float(self.seconds[0] - self.samples[0] / self.rate)

    @property
    def end(self) -> float:
        return float(self.seconds[-1] + (self.file.frames - self.samples[-1]) / self.rate)

    def sample_at(self, times: Array) -> Array:
        """Fractional sample numbers. Past the known times, the mean rate goes on."""
        inside = np.clip(times, self.seconds[0], self.seconds[-1])
        return np.interp(inside, self.seconds, self.samples) + (times - inside) * self.rate
