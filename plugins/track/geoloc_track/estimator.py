"""The `track` estimator."""

from attrs import frozen

from geoloc_core import Abilities, Estimator, Fixes, Problem, option
from geoloc_track.fitting import Fitter
from geoloc_track.labelled import emissions_of, follow
from geoloc_track.reporting import fixes_of


@frozen(kw_only=True)
class Track(Estimator):
    """Tracks of moving emitters from raw rows, labelled or not."""

    name = "track"
    abilities = Abilities(
        unlabelled=True, tracks=True, clutter=True, uses=("region",), priority=-10
    )

    acceleration: float | None = option(
        None, "How the velocity wanders, in m/s per √s. By default it is learned.", above=0
    )
    top_speed: float | None = option(
        None, "The greatest likely speed, in m/s. By default it is learned.", above=0
    )
    max_gap: float | None = option(
        None, "The longest silence within a track, in seconds. By default it is learned.", above=0
    )
    cadence: bool = option(True, "Use an emitter's interval, where the rows show it to be steady.")

    def solve(self, problem: Problem) -> Fixes:
        fitter = Fitter.of(problem, self.acceleration, self.top_speed)
        from geoloc_track.unlabelled import associate

        labels = emissions_of(problem) if problem.labelled else associate(fitter, problem)
        if not len(labels[0]):
            return Fixes.none(problem)
        return fixes_of(fitter, *follow(fitter, *labels, self.max_gap, self.cadence))
