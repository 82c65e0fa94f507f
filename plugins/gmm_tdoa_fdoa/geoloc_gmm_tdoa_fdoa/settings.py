"""The options that the estimator and the step-by-step filter share."""

from attrs import frozen

from geoloc_core import option


@frozen(kw_only=True)
class Settings:
    tiling: str = option(
        "adaptive",
        "adaptive tiles where the track has mass; fixed is the paper's.",
        choices=("adaptive", "fixed"),
    )
    tiles: int = option(
        20, "With fixed tiling: components for each measurement.", above=0, below=2000
    )
    bearing_tiles: int = option(5, "The same, for bearings.", above=0, below=2000)
    components: int | None = option(
        None, "The most track components: by default 20 with fixed tiling, else 2000.", above=0
    )
    moving: bool = option(False, "The emitter moves at nearly constant velocity.")
    top_speed: float = option(30.0, "If it moves: its greatest likely speed, in m/s.", above=0)
    acceleration: float = option(
        0.1, "If it moves: how its velocity wanders, in m/s per √s.", above=-1e-9
    )
    wild: float = option(
        5.0, "Sigmas from the track at which a measurement is ignored.", above=1, below=30
    )
