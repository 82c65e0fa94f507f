"""The Gaussian-mixture TDOA/FDOA filter of Mušicki and Koch."""

from geoloc_gmm_tdoa_fdoa.estimator import GaussianMixture
from geoloc_gmm_tdoa_fdoa.filtering import MixtureFilter
from geoloc_gmm_tdoa_fdoa.pictures import plot_tiles

__all__ = ["GaussianMixture", "MixtureFilter", "plot_tiles"]
