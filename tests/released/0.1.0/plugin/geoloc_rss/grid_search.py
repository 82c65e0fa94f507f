"""An estimator."""

import numpy as np
from attrs import frozen

from geoloc_core import Abilities, Estimator, Fixes, Problem, option
from geoloc_core.numerics import evaluate, make_fixes, search_box


@frozen(kw_only=True)
class GridSearch(Estimator):
    """The best point of a grid, refined by least squares. It works for any measurement type."""

    name = "grid"
    abilities = Abilities(dims=(2,), uses=("region",))

    cells: int = option(40, "Grid points along each side.", above=1)

    def solve(self, problem: Problem) -> Fixes:
        parts = []
        for rows in problem.groups():
            event = problem.take(rows)
            x, y, z = np.linspace(*search_box(event), self.cells).T
            grid = np.array(np.meshgrid(x, y, z[:1])).reshape(3, -1).T
            members = np.tile(np.arange(len(event)), (len(grid), 1))
            best = grid[evaluate(event, members, grid).cost.argmin()]
            parts.append((rows, make_fixes(event, members[:1], best[None])))
        return Fixes.join(problem, parts)
