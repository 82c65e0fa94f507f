"""The `assocfree-mlat` estimator."""

import math

import numpy as np
from attrs import frozen

from geoloc_assocfree_mlat.counting import Penalties, could_be_chance
from geoloc_assocfree_mlat.crowds import thin_out
from geoloc_assocfree_mlat.matching import STRATEGIES
from geoloc_assocfree_mlat.minima import LocalMinima
from geoloc_assocfree_mlat.outer import LENIENCE, Objective
from geoloc_assocfree_mlat.starts import blind_starts, seeded_starts
from geoloc_assocfree_mlat.steps import Solutions
from geoloc_core import Abilities, Estimator, Fixes, InputError, Problem, option
from geoloc_core.numerics import Window, distrust, make_fixes, solve_windows

_SEEDS_FOR_EACH_START = 10
_FINALISTS = 12


@frozen(kw_only=True)
class AssociationFree(Estimator):
    """Several emitters from raw arrival times, by least squares over optimal assignments."""

    name = "assocfree-mlat"
    abilities = Abilities(
        measurements=("toa",),
        unlabelled=True,
        clutter=True,
        uses=("region", "pd", "count"),
        priority=5,
    )

    starts: int = option(200, "How many blind starts to descend from.", above=0, below=1e5)
    seeded: bool = option(True, "Also add emitters one by one, from minimal sets of arrivals.")
    strategy: str = option(
        "auto", "The inner step to use wherever it is valid.", choices=("auto", *STRATEGIES)
    )
    solver: str = option("scipy", "Who solves linear assignments.", choices=("scipy", "munkres"))
    max_count: int = option(20, "The most emitters to look for in one window.", above=0, below=200)
    odds: float = option(20.0, "How much likelier one more emitter must make the data.", above=0)
    min_arrivals: int | None = option(
        None, "Mark emitters with fewer; by default 5 in 2D and 6 in 3D.", above=0
    )

    def solve(self, problem: Problem) -> Fixes:
        if not problem.free[0]:
            raise InputError(f"{self.name} estimates emission times, and cannot be told them.")
        return solve_windows(problem, self._solve_recording)

    def _solve_recording(self, problem: Problem) -> Fixes:
        """Cut at pauses that no signal could bridge, into dense transmission events (VI-C)."""
        order = np.argsort(problem.values[:, 0], kind="stable")
        cuts = np.flatnonzero(np.diff(problem.values[order, 0]) > problem.arrival_span) + 1
        if problem.count is not None or not len(cuts):
            return self._solve_event(Window(problem))
        bursts = sorted(np.split(order, cuts), key=len)  # The largest one's diagnostics are kept.
        return Fixes.join(
            problem, [(r, self._solve_event(Window(problem.take(r)))) for r in bursts]
        )

    def _solve_event(self, window: Window) -> Fixes:
        problem, rng = window.problem, np.random.default_rng(window.problem.seed)
        likely = problem.count or int(
            np.percentile(np.diff(window.channel_rows), 75, method="higher")
        )
        if likely > self.max_count * (1 if problem.count else 3):
            raise InputError(
                f"A window seems to hold about {likely} emitters, and {self.name} looks for at "
                f"most {self.max_count}. Raise max_count, or leave out -m for a method that scales."
            )
        if window.channels <= problem.dims:
            return window.restore(Fixes.none(problem))
        objective, penalties = (
            Objective(window, self.strategy, self.solver),
            Penalties.of(window, self.odds),
        )

        starts = blind_starts(window, min(likely, self.max_count), self.starts, rng)
        blind = objective.minimise(starts, math.inf)
        finalists = blind.states[np.argsort(blind.cost, kind="stable")[:_FINALISTS]]
        solutions = [_best(objective.tighten(finalists, penalties.gate))]
        gave_up = False
        if self.seeded:
            most, sample = problem.count or self.max_count, _SEEDS_FOR_EACH_START * self.starts
            crowd, gave_up = thin_out(objective, penalties, most, sample, rng)
            solutions.append(self._grow(objective, penalties, crowd, rng))
        solutions = [self._prune(objective, penalties, solution) for solution in solutions]
        best = min(
            solutions, key=lambda s: (len(s.states) < (problem.count or 0), penalties.total(s))
        )

        fixes = self._report(window, best, gave_up)
        fixes.diagnostics[int(problem.group[0])] = LocalMinima(
            problem.frame.positions(starts[..., :3]),
            problem.frame.positions(blind.states[..., :3]),
            np.sqrt(blind.cost),
            problem.frame.positions(window.homes),
            problem.frame.curved,
        )
        return window.restore(fixes)

    def _grow(
        self,
        objective: Objective,
        penalties: Penalties,
        current: Solutions,
        rng: np.random.Generator,
    ) -> Solutions:
        """Add the emitter that best explains the arrivals left over, for as long as that pays."""
        window, gate = objective.window, penalties.gate
        count = window.problem.count
        while len(current.states) < (count or self.max_count):
            free = ~np.isin(np.arange(len(window.rows)), current.members)
            seeds, _ = seeded_starts(window, free, _SEEDS_FOR_EACH_START * self.starts, rng)
            if not len(seeds):
                break
            rough = objective.evaluate(seeds, LENIENCE * gate, free)
            seeds = seeds[np.argsort(rough.cost, kind="stable")[: 4 * _FINALISTS]]
            singles = objective.tighten(seeds, gate, free)
            _, distinct = np.unique(singles.cost.round(2), return_index=True)
            newcomers = singles.states[distinct[:_FINALISTS]]
            others = np.broadcast_to(current.states, (len(newcomers), *current.states.shape))
            larger = _best(objective.minimise(np.concatenate([others, newcomers], axis=1), gate))
            if count is None and penalties.total(larger) >= penalties.total(current):
                break
            current = larger
        return current

    def _prune(self, objective: Objective, penalties: Penalties, current: Solutions) -> Solutions:
        """Without a given count, remove emitters for as long as that pays."""
        while objective.window.problem.count is None and len(current.states):
            smaller = Solutions.nobody(objective.window.channels)
            if len(current.states) > 1:
                heard = (current.members >= 0).sum(axis=1)
                weakest = np.sort(np.argsort(heard, kind="stable")[:_FINALISTS])
                each = [np.delete(current.states, i, axis=0) for i in weakest]
                smaller = _best(objective.minimise(np.array(each), penalties.gate))
            if penalties.total(smaller) > penalties.total(current):
                break
            current = smaller
        return current

    def _report(self, window: Window, best: Solutions, gave_up: bool) -> Fixes:
        problem, heard = window.problem, (best.members >= 0).any(axis=1)
        fixes = make_fixes(problem, best.members[heard], best.states[heard, :3])
        least = self.min_arrivals or problem.dims + 3
        fixes.extras["trusted"] = fixes.used >= least
        distrust(fixes, fixes.used < least, f"fewer than {least} arrivals, too few to trust")
        if problem.count is None and len(best.states) == self.max_count:
            fixes.reason[fixes.reason == ""] = (
                "max_count was reached, so there may be more emitters"
            )
        if gave_up:
            fixes.reason[fixes.reason == ""] = "too crowded to search through, so there may be more"
        doubtful = could_be_chance(window, fixes)
        distrust(fixes, doubtful, "so many arrivals are unexplained that chance could make this")
        return fixes if problem.count is not None else fixes.take(fixes.status != "failed")


def _best(solutions: Solutions) -> Solutions:
    return solutions.take(int(np.argmin(solutions.cost)))
