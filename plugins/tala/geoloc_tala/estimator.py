"""The five steps of TALA (section 2.2)."""

import math
from collections import Counter

import numpy as np
from attrs import evolve, frozen

from geoloc_core import Abilities, Estimator, Fixes, Problem, option
from geoloc_core.numerics import AMBIGUITY, Window, cost_limit, redundancy, solve_windows
from geoloc_tala.association import Candidates, Gate
from geoloc_tala.candidates import Initial, Intersections, random_samples
from geoloc_tala.deletion import (
    distinct,
    exclusive,
    least_associations,
    outside_perimeter,
    overdetermined,
    supported,
)
from geoloc_tala.gauss_newton import GaussNewton
from geoloc_tala.reporting import report

# The minimal sets in one round: what a dozen simultaneous emitters give, or so many for each row.
_LEAST_SAMPLE, _SAMPLE_FOR_EACH_ROW = 10_000, 12
# A round that finds nobody makes the sample larger by the next of these factors.
_EFFORTS = (1, 4, 16)
_MOST_SAMPLE = 500_000
# Sigmas. Sensors that are each off by about this much agree on no emitter.
_SCRAMBLE = 30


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
    exhaustive: bool = option(False, "Try every minimal set, as the paper does, even in a crowd.")

    def uses(self) -> tuple[str, ...]:
        return self.abilities.uses if self.confine else ("pd", "count")

    def solve(self, problem: Problem) -> Fixes:
        return solve_windows(problem, self._solve_window)

    def _solve_window(self, problem: Problem) -> Fixes:
        rng = np.random.default_rng(problem.seed)
        window = Window(problem if self.confine else problem.without_region())
        counts = Counter[str]()
        rounds, unfinished = self._search(window, counts, rng)
        found = Candidates(*map(np.concatenate, zip(*rounds, strict=True)))
        found = found.take(found.ranking()[: problem.count])
        chance = self._cost_of_chance(window, rng) if len(rounds) > 1 else math.inf
        fixes = report(window.problem, found, found.cost > chance - AMBIGUITY)
        if unfinished:
            fixes.reason[fixes.reason == ""] = "too crowded to search through, so there may be more"
        fixes.diagnostics[int(problem.group[0])] = {**counts, "step 5": len(fixes)}
        return window.restore(fixes)

    def _search(
        self, window: Window, counts: Counter[str], rng: np.random.Generator
    ) -> tuple[list[Candidates], bool]:
        """Each round's estimates, and whether minimal sets remain that were never tried.

        n simultaneous emitters make n³ minimal sets of arrival times. So in a crowd, steps 1 to 5
        run in rounds, each on a sample that grows only as n. The clearest estimates leave with
        their rows, until every set of the rest can be tried.
        """
        free, rounds, failures = np.ones(len(window.rows), dtype=bool), list[Candidates](), 0
        while True:
            gate = Gate(window, -2 * math.log(self.gate), free)
            most = None if self.exhaustive else _sample_size(window, _EFFORTS[failures])
            initial = self._initial_candidates(gate, most, rng)
            if not initial.sampled or failures == len(_EFFORTS) - 1:
                last = self._estimates(gate, initial, self.support, counts, rng)
                return [*rounds, last], initial.sampled
            # The sample misses most emitters, whose rows then line up by chance. So ask for more.
            support = max(self.support, (1 + self.support) / 2)
            found = self._estimates(gate, initial, support, counts, rng)
            misfit = found.cost - gate.threshold * (found.members < 0).sum(axis=1)
            clear = found.take(misfit < cost_limit(redundancy(window.problem, found.members)[1]))
            free[clear.members[clear.members >= 0]] = False
            rounds.append(clear)
            failures += not len(clear.points)

    def _cost_of_chance(self, window: Window, rng: np.random.Generator) -> float:
        """The best estimate's cost in one round on a crowd as dense, with no emitter behind it."""
        problem = window.problem
        shifts = rng.normal(0, _SCRAMBLE, (window.channels, len(problem.free)))[window.channel]
        scrambled = Window(evolve(problem, values=problem.values + shifts * problem.sigmas))
        gate = Gate(scrambled, -2 * math.log(self.gate), np.ones(len(problem), dtype=bool))
        initial = self._initial_candidates(gate, _sample_size(window, 1), rng)
        ghosts = self._estimates(gate, initial, self.support, Counter(), rng)
        return float(ghosts.cost.min(initial=math.inf))

    def _initial_candidates(
        self, gate: Gate, most: int | None, rng: np.random.Generator
    ) -> Initial:
        if self.candidates == "random":
            return random_samples(gate.window, self.samples, rng)
        settings = self.intersect, self.seed_sensors, self.slack, self.candidates == "intersect"
        return Intersections(gate.window, gate.free, *settings).find(most, rng)

    def _estimates(
        self,
        gate: Gate,
        initial: Initial,
        support: float,
        counts: Counter[str],
        rng: np.random.Generator,
    ) -> Candidates:
        """Steps 2 to 5."""
        window, least = gate.window, least_associations(gate.window, support)
        counts["step 1"] += len(initial.points)

        offsets = gate.offsets_from(initial.points, initial.seeds)
        detected = support * (window.problem.pd or 1)
        referenced = gate.with_references(initial.points, offsets, detected)
        found, keys = gate.associate(*referenced, least)

        kept = overdetermined(window, found.members, found.ranking(), least)
        counts["criterion 1"] += len(kept)
        kept = distinct(keys, kept)
        counts["criterion 2"] += len(kept)
        if self.exclusive:
            kept = exclusive(found.members, kept, len(window.rows))
        counts["criterion 3"] += len(kept)

        optimiser = GaussNewton(
            gate,
            self.line_steps,
            self.random_step,
            self.tolerance,
            self.reassociate or initial.sampled,  # Few starts, and so rough ones.
            self.exclusive,
            self.correlated,
        )
        found = optimiser.maximise_likelihood(found.take(kept), rng)
        counts["step 4"] += len(found.points)

        kept = supported(found.members, found.ranking(), least)
        kept = overdetermined(window, found.members, kept, least)
        kept = exclusive(found.members, kept, len(window.rows))
        if self.outside_array:
            kept = kept[outside_perimeter(window, found.points[kept])]
        return found.take(kept)


def _sample_size(window: Window, effort: int) -> int:
    return min(effort * max(_LEAST_SAMPLE, _SAMPLE_FOR_EACH_ROW * len(window.rows)), _MOST_SAMPLE)
