"""Association-free multilateration, after Frisch and Hanebeck.

The paper says that its method is the subject of European patent application EP18214798.3.
"""

from geoloc_assocfree_mlat.estimator import AssociationFree
from geoloc_assocfree_mlat.minima import LocalMinima

__all__ = ["AssociationFree", "LocalMinima"]
