"""The target acquisition and localisation algorithm of Hernandez (2017)."""

from geoloc_tala.estimator import Tala

__all__ = ["Tala"]
