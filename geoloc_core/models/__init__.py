"""The physics: measurement types, sensor platforms and propagation."""
