"""Tuned PyOcto on picks read as JSON. It needs NumPy 1, so it runs in an environment of its own."""

import json
import sys
import time

import numpy as np
import pandas as pd
import pyocto


def main() -> None:
    given = json.load(sys.stdin)
    names, kilometres = (
        [f"S{index}" for index in given["sensor"]],
        np.array(given["position"]) / 1000,
    )
    stations = pd.DataFrame({"id": names, "x": kilometres[:, 0], "y": kilometres[:, 1], "z": 0.0})
    picks = pd.DataFrame({"station": names, "time": given["toa"], "phase": "P"})
    associator = pyocto.OctoAssociator(
        xlim=(0, 2),
        ylim=(0, 2),
        zlim=(0, 0.001),
        velocity_model=pyocto.VelocityModel0D(0.343, 0.1715, 0.015),
        time_before=9,
        min_node_size=0.05,
        min_node_size_location=0.001,
        pick_match_tolerance=0.015,
        min_interevent_time=0,
        n_picks=10,
        n_p_picks=10,
        n_s_picks=0,
        n_p_and_s_picks=0,
        min_pick_fraction=0,
        n_threads=1,
        second_pass_overwrites={"n_picks": 8, "n_p_picks": 8},
    )
    began = time.perf_counter()
    events, _ = associator.associate(picks, stations.drop_duplicates("id"))
    seconds = time.perf_counter() - began
    found = events[["x", "y", "time"]].to_numpy() * (1000, 1000, 1)
    print(json.dumps({"seconds": seconds, "events": found.tolist()}))


if __name__ == "__main__":
    main()
