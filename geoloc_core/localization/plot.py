"""The picture of how well a recording's fixes fit."""

import numpy as np
from matplotlib.figure import Figure

from geoloc_core.base.arrays import Array
from geoloc_core.display.style import INK, colour, legend_below, new_figure


def fit_figure(residuals: Array, majors: Array) -> Figure:
    """Residuals against the stated noise, and the sizes of the ellipses."""
    figure, (left, right) = new_figure(11, 3.4, 1, 2)
    edges = np.linspace(-5, 5, 51)
    if len(residuals):
        left.hist(
            np.clip(residuals, -5, 5),
            edges.tolist(),
            density=True,
            color=colour(0),
            alpha=0.8,
            label="residuals",
        )
    left.plot(
        edges,
        np.exp(-(edges**2) / 2) / np.sqrt(2 * np.pi),
        color=INK,
        linewidth=1.2,
        label="noise",
    )
    left.set(xlabel="residual (sigmas)", ylabel="density")
    right.plot(
        np.sort(majors),
        np.linspace(0, 100, len(majors) + 1)[1:],
        ".-"[len(majors) > 1],
        color=colour(0),
    )
    right.set(
        xlabel="95% ellipse, major semi-axis (m)",
        ylabel="fixes with a smaller one (%)",
        ylim=(0, 104),
    )
    if len(majors) and majors.max() > 30 * majors.min():
        right.set_xscale("log")
    legend_below(figure)
    return figure
