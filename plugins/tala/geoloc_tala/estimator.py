"""The five steps of TALA (section 2.2)."""

import math

import numpy as np
from attrs import frozen

from geoloc_core import Abilities, Array, Estimator, Fixes, Problem, option
from geoloc_core.numerics import Window, evaluate, make_fixes, search, solve_windows
from geoloc_tala.association import Gate
from geoloc_tala.candidates import intersections, random_samples
from geoloc_tala.deletion import distinct, exclusive, outside_perimeter, supported
from geoloc_tala.gauss_newton import GaussNewton


@frozen(kw_only=True)
class Tala(Estimator):
    """Candidates, soft association, Gauss-Newton and downselection (Hernandez 2017)."""

    name = "tala"
    abilities = Abilities(
        unlabelled=True, clutter=True, uses=("region", "pd", "count"), priority=10
    )

    gate: float = option(1e-3, "ξ: the least relative likelihood to associate.", above=0, below=1)
    support: float = option(0.5, "μ: the least share of expected detections.", above=0)
    slack: float = option(2.0, "γ: sigmas by which a DDOA may exceed its baseline.", above=-1e-9)
    candidates: str = option(
        "intersect",
        "How to get candidates. intersect falls back on mahalanobis where no closed form exists.",
        choices=("intersect", "mahalanobis", "random"),
    )
    intersect: str = option("all", "The one measurement type that gives candidates, or all.")
    seed_sensors: int = option(5, "How many sensors of each type give candidates.", above=1)
    samples: int = option(5000, "How many random candidates to draw.", above=0, below=5e6)
    exclusive: bool = option(True, "Deletion criterion 3: candidates share no measurement.")
    reassociate: bool = option(False, "Associate again after every Gauss-Newton step.")
    correlated: bool = option(True, "Allow for the noise that differences share.")
    line_steps: int = option(5, "m: step lengths to try in each direction.", above=0, below=1000)
    random_step: float | None = option(
        None, "δM in metres; by default the estimate's own standard deviation.", above=0
    )
    tolerance: float = option(1e-3, "The gradient, in sigmas, at which to stop.", above=0)
    confine: bool = option(True, "Keep estimates inside the region, which the paper does not.")
    outside_array: bool = option(False, "Delete estimates inside the sensors' perimeter.")

    def uses(self) -> tuple[str, ...]:
        return self.abilities.uses if self.confine else ("pd", "count")

    def solve(self, problem: Problem) -> Fixes:
        return solve_windows(problem, self._solve_window)

    def _solve_window(self, problem: Problem) -> Fixes:
        rng = np.random.default_rng(problem.seed)
        window = Window(problem if self.confine else problem.without_region())
        points, seeds = self._initial_candidates(window, rng)
        counts = {"step 1": len(points)}

        gate = Gate(window, threshold=-2 * math.log(self.gate))
        offsets = gate.offsets_from(points, seeds)
        points, offsets = gate.with_references(points, offsets, self.support * (problem.pd or 1))
        found = gate.associate(points, offsets)

        found = found.take(supported(window, found.members, self.support)).best_first()
        counts["criterion 1"] = len(found.points)
        found = found.take(distinct(found.members))
        counts["criterion 2"] = len(found.points)
        if self.exclusive:
            found = found.take(exclusive(found.members))
        counts["criterion 3"] = len(found.points)

        optimiser = GaussNewton(
            gate,
            self.line_steps,
            self.random_step,
            self.tolerance,
            self.reassociate,
            self.exclusive,
            self.correlated,
        )
        found = optimiser.maximise_likelihood(found, rng).best_first()
        counts["step 4"] = len(found.points)

        found = found.take(supported(window, found.members, self.support))
        found = found.take(exclusive(found.members))
        if self.outside_array:
            found = found.take(outside_perimeter(window, found.points))
        fixes = self._report(
            window.problem, found.points[: problem.count], found.members[: problem.count]
        )
        counts["step 5"] = len(fixes)
        fixes.diagnostics[int(problem.group[0])] = counts
        return window.restore(fixes)

    def _initial_candidates(self, window: Window, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.candidates == "random":
            return random_samples(window, self.samples, rng)
        closed_form = self.candidates == "intersect"
        return intersections(
            window, self.intersect, self.seed_sensors, self.slack, closed_form, rng
        )

    def _report(self, problem: Problem, points: Array, members: Array) -> Fixes:
        """Equation 22's covariance, and a check for a second position that fits as well."""
        if not len(points):
            return Fixes.none(problem)
        minima = search(problem, members, points)
        if not self.correlated:
            minima = minima._replace(best=evaluate(problem, members, points))
        fixes = make_fixes(problem, members, minima)
        return fixes.take(fixes.status != "failed")
