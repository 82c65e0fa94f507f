"""The Estimator interface."""

from abc import ABC, abstractmethod
from typing import ClassVar

from attrs import evolve, frozen

from geoloc_core.base.errors import InputError
from geoloc_core.interfaces.fixes import Fixes
from geoloc_core.interfaces.problem import Problem


@frozen(kw_only=True)
class Abilities:
    """What an estimator handles. `geoloc_core.testing.check_estimator` holds it to this."""

    measurements: tuple[str, ...] | None = None
    """The types that it understands. None: any."""

    labelled: bool = True
    """It takes rows that are grouped into events."""

    unlabelled: bool = False
    """It takes windows in which it must find the events itself."""

    streams: bool = False
    """It takes arrivals in stretches of any length, and learns from them together. `locate` then
    joins short bursts, and cuts a long stream into overlapping stretches to share among workers."""

    tracks: bool = False
    """It links an emitter's fixes, and adds the extras `track` (from 1), `vx`, `vy` and in 3D `vz`.
    `locate` then keeps each emitter's rows, or each recording's, together."""

    needs_count: bool = False
    clutter: bool = False
    misses: bool = True

    offsets: bool = True
    """It estimates additive unknowns, such as the emission time."""

    dims: tuple[int, ...] = (2, 3)
    """How many coordinates it can estimate. A known height counts as 2."""

    uses: tuple[str, ...] = ()
    """The prior knowledge that it uses when given: some of `region`, `pd` and `count`."""

    priority: int = 0
    """When the user names no method, the highest among those that fit the data is chosen."""

    def objection(self, problem: Problem) -> str | None:
        """Why the problem is out of reach, as the rest of a sentence; None if it is not."""
        for kind, free in zip(problem.measurements, problem.free, strict=True):
            if self.measurements is not None and kind.name not in self.measurements:
                return f"handles only {', '.join(self.measurements)}, not {kind.name}"
            if free and not self.offsets:
                return f"cannot estimate the {kind.offset} that {kind.name} needs"
        if problem.labelled and not self.labelled:
            return "does not take labelled events"
        if not problem.labelled and not self.unlabelled and problem.count != 1:
            return "needs an event or emitter column (or --count 1)"
        if not problem.labelled and self.needs_count and problem.count is None:
            return "needs the number of emitters (--count)"
        if problem.dims not in self.dims:
            cure = " (give --emitter-height or --dims 2)" if problem.dims == 3 else ""
            return f"does not work in {problem.dims}D{cure}"
        if not self.misses and problem.pd is not None and problem.pd < 1:
            return "does not handle missed detections"
        return None


class Estimator(ABC):
    """A method that turns measurements into fixes.

    Write it as a frozen attrs class whose fields, declared with `option`, are its settings.
    """

    name: ClassVar[str]
    abilities: ClassVar[Abilities] = Abilities()

    def locate(self, problem: Problem) -> Fixes:
        """Find the emitters. Raises `InputError` for data outside the estimator's abilities."""
        if objection := self.abilities.objection(problem):
            raise InputError(f"{self.name} {objection}.")
        for name in problem.unstated:
            raise InputError(f"The noise of {name} is not given. Give it, or use self_calibrate.")
        if not problem.labelled and not self.abilities.unlabelled:
            problem = evolve(problem, labelled=True)  # With a count of one, a window is an event.
        return self.solve(problem) if len(problem) else Fixes.none(problem)

    def uses(self) -> tuple[str, ...]:
        """The prior knowledge that this instance uses. Override it if an option changes that."""
        return self.abilities.uses

    def follows_motion(self) -> bool:
        """Whether this instance lets an emitter move. In a scenario where they do, other methods
        are given each scan apart.
        """
        return self.abilities.tracks

    @abstractmethod
    def solve(self, problem: Problem) -> Fixes:
        """The method itself, given a problem that is within its abilities and not empty.

        It must leave `problem` and `self` unchanged, and draw randomness from `problem.seed`.
        """
