"""Where the blind starts ended: the diagnostics of the paper's figure 3."""

from typing import TYPE_CHECKING

import numpy as np
from attrs import frozen

from geoloc_core import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@frozen(eq=False)
class LocalMinima:
    """One window's blind search. Positions are x, y, z or lat, lon, height."""

    starts: Array
    ends: Array
    """Both have shape (starts, emitters, 3)."""

    residual_norms: Array
    """The root of each start's final cost."""

    receivers: Array
    geodetic: bool

    def plot(self) -> "Figure":
        """The ends, coloured by their residual norm, with squares on the best."""
        from matplotlib.colors import LogNorm
        from matplotlib.figure import Figure

        across, up = (1, 0) if self.geodetic else (0, 1)
        figure = Figure(figsize=(6.5, 5.2), layout="constrained")
        axes = figure.subplots()
        order = np.argsort(-self.residual_norms)
        ends, best = self.ends[order].reshape(-1, 3), self.ends[order[-1]]
        norms = np.maximum(self.residual_norms[order], 1e-3).repeat(self.ends.shape[1])
        axes.plot(
            self.starts[..., across].ravel(),
            self.starts[..., up].ravel(),
            ".",
            color="0.85",
            ms=3,
            label="starts",
            zorder=0,
        )
        dots = axes.scatter(
            ends[:, across], ends[:, up], c=norms, norm=LogNorm(), s=22, label="local minima"
        )
        axes.plot(best[:, across], best[:, up], "s", mfc="none", mec="crimson", ms=13, label="best")
        axes.plot(self.receivers[:, across], self.receivers[:, up], "k^", label="receivers")
        axes.set_aspect(1 / np.cos(np.radians(self.receivers[0, 0])) if self.geodetic else 1)
        axes.set(
            xlabel="longitude" if self.geodetic else "x",
            ylabel="latitude" if self.geodetic else "y",
        )
        figure.colorbar(dots, label="residual norm")
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
        return figure
