"""The pictures of how well a recording's fixes fit."""

import numpy as np
from matplotlib.figure import Figure

from geoloc_core.base.arrays import Array
from geoloc_core.display.style import INK, colour, new_figure

_SIZE = 5.2, 3.1


def residual_figure(residuals: Array) -> Figure:
    """Residuals, in sigmas, against the noise."""
    figure, (axes,) = new_figure(*_SIZE)
    edges = np.linspace(-5, 5, 51)
    if len(residuals):
        shares = np.histogram(np.clip(residuals, -5, 5), edges, density=True)[0]
        axes.stairs(shares, edges, fill=True, color=colour(0), alpha=0.8, label="residuals")
    noise = np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi)
    axes.plot(edges, noise, color=INK, linewidth=1.2, label="noise")
    axes.set(xlabel="residual (sigmas)", ylabel="density")
    axes.legend(frameon=False, fontsize=9)
    return figure


def ellipse_figure(majors: Array) -> Figure:
    """The distribution of the ellipses' sizes."""
    figure, (axes,) = new_figure(*_SIZE)
    shares = np.linspace(0, 100, len(majors) + 1)[1:]
    axes.plot(np.sort(majors), shares, ".-"[len(majors) > 1], color=colour(0))
    axes.set(xlabel="95% ellipse, major semi-axis (m)", ylabel="fixes with a smaller one (%)")
    axes.set_ylim(0, 104)
    if len(majors) and majors.max() > 30 * majors.min():
        axes.set_xscale("log")
    return figure
