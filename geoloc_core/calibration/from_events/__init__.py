"""Self-calibration: what a run's own events reveal about its array. It needs no pandas."""
