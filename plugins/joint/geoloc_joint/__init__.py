"""One posterior over the number of events, their association and their positions."""

from geoloc_joint.estimator import Joint
from geoloc_joint.streaming import JointStream

__all__ = ["Joint", "JointStream"]
