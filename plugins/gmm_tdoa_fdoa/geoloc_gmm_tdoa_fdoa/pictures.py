"""A picture like the paper's figure 5."""

from typing import TYPE_CHECKING

import numpy as np

from geoloc_core import Problem
from geoloc_gmm_tdoa_fdoa.filtering import search_area
from geoloc_gmm_tdoa_fdoa.probing import Scalars
from geoloc_gmm_tdoa_fdoa.tiling import tile

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_tiles(problem: Problem, count: int | None = None) -> "Figure":
    """The 1σ footprints of the earliest measurements' mixtures: `count` tiles each, or adaptive."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Ellipse

    times = np.nan_to_num(problem.time)
    first = problem.take(np.flatnonzero(times == times.min()))
    box, size = search_area(problem)
    scalars = Scalars.of(first, size)
    figure = Figure(figsize=(6.5, 5.4), layout="constrained")
    axes = figure.subplots()
    for index, kind in enumerate(scalars.kinds):
        tiles = tile(scalars, index, scalars.variances[index], box, count)
        for centre, (x, y), length, width in zip(*tiles, strict=True):
            angle = np.degrees(np.arctan2(x, -y))
            axes.add_patch(
                Ellipse(
                    centre, 2 * length, 2 * width, angle=angle, fill=False, color=f"C{3 * kind}"
                )
            )
    for kind in np.unique(scalars.kinds):
        axes.plot([], [], color=f"C{3 * kind}", label=problem.measurements[kind].name)
    sensors = [first.coordinates]
    if "reference_position" in first.sites:
        sensors.append(first.frame.from_cartesian(first.sites.reference.position))
    axes.plot(*np.vstack(sensors)[:, :2].T, "k^", label="sensors", clip_on=False)
    axes.set(xlim=box[:, 0], ylim=box[:, 1], aspect=1, xlabel="east (m)", ylabel="north (m)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure
