"""The four things that a plugin can add: Sensor, Measurement, Estimator and Scorer."""
