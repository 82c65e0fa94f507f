"""What beacons at known places show: the terms of `from_events`, and clocks that run free."""
