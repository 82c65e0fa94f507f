"""`make demo`: from sound files to a map, on an array that is not as stated; then a comparison."""

import sys
from pathlib import Path

import geoloc_core as geoloc
from geoloc_core.signals import simulate_audio

RECORDERS = [(0, 0), (70, -10), (150, 5), (-15, 65), (80, 60), (160, 75), (10, 140), (140, 135)]


def main(folder: Path) -> None:
    sounds = len(
        simulate_audio(folder, RECORDERS, seconds=90, interval=1.5, wind=(5, 270), survey=0.3)
    )
    print(f"1. Simulated {sounds} clicks and calls at {len(RECORDERS)} recorders, with echoes.")
    print("   geoloc is not told of the wind (5 m/s from 270°) or the survey's errors (0.3 m).")

    heard = geoloc.listen(folder / "recordings.csv", folder / "sensors.csv", speed=343)
    heard.save(folder / "arrivals.csv")
    print(f"2. listen: timed {len(heard.measurements)} arrivals.")

    located = geoloc.locate(heard.measurements.drop(columns="sigma_toa"))
    print(f"3. locate, with no sigma. {located.summary()}")
    for note in located.notes:
        print("   " + note)
    located.save(folder / "fixes.csv")
    located.plot().savefig(folder / "map.png")
    (folder / "map.html").write_text(located.report(), encoding="utf-8")

    print("4. Against the truth:")
    as_stated = geoloc.locate(heard.measurements, self_calibrate="off")
    for label, result in (("as stated", as_stated), ("as learned", located)):
        scores = geoloc.score(result, folder / "truth.csv", radius=10, seconds=0.3)
        print(
            f"   {label:10}  found {scores['found']} of {sounds}, "
            f"median error {scores['median']:.2f} m, "
            f"{scores['coverage']:.0%} inside their 95% ellipses"
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
