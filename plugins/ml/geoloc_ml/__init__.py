"""Maximum likelihood for labelled events."""

from geoloc_ml.estimator import MaximumLikelihood

__all__ = ["MaximumLikelihood"]
