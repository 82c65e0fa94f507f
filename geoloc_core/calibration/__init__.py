"""Learning clocks, biases and noise from beacons at known places."""
