"""Learning clocks, places, biases and noise, from beacons or from a run's own events."""
