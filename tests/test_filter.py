import copy
import json

import numpy as np
import pandas as pd
import pyproj
import pytest
from attrs import evolve
from scipy.stats import chi2

from geoloc_core import InputError, build_problem, compare, load_scenario, locate, score, simulate
from geoloc_core.models.propagation import LIGHT
from geoloc_core.numerics import cost_limit, models_of
from geoloc_core.simulation.scenario_files import scenario_data
from geoloc_gmm_tdoa_fdoa import GaussianMixture, MixtureFilter, plot_tiles
from geoloc_gmm_tdoa_fdoa.filtering import search_area
from geoloc_gmm_tdoa_fdoa.mixtures import Mixture, reduce
from geoloc_gmm_tdoa_fdoa.probing import Scalars
from geoloc_gmm_tdoa_fdoa.tiling import tile
from scenes import draw, xy

GMM, TRUTH = "gmm-tdoa-fdoa", np.array([10_000, 15_000])
BOTH_SIDES = [-10_000, -35_000, 35_000, 35_000]


def error(fixes):
    return np.linalg.norm(fixes.position[-1, :2] - TRUTH)


def first_tiles(kind, count=None):
    problem = draw("musicki-fine", samples=1, region=BOTH_SIDES).problem
    box, size = search_area(problem)
    scalars = Scalars.of(problem, size)
    index = [problem.measurements[k].name for k in scalars.kinds].index(kind)
    return tile(scalars, index, scalars.variances[index], box, count), problem.values[
        0, scalars.kinds[index]
    ]


def test_tdoa_tiles_lie_on_the_curve_of_equation_8():
    tiles, tdoa = first_tiles("tdoa")
    baseline, difference = 15_000, tdoa * LIGHT
    ranges = np.linalg.norm(tiles.centres, axis=1)
    cosines = -tiles.centres[:, 0] / ranges
    assert ranges == pytest.approx(
        (baseline**2 - difference**2) / (2 * (-difference - baseline * cosines)), rel=1e-3
    )


def test_fdoa_tiles_cover_both_branches_of_equation_13():
    tiles, fdoa = first_tiles("fdoa")
    first, second = (np.arctan2(tiles.centres[:, 1], tiles.centres[:, 0] - x) for x in (0, 15_000))
    expected = np.arccos(np.clip((fdoa * LIGHT / 100e6 + 100 * np.cos(second)) / 100, -1, 1))
    clear = np.abs(tiles.centres[:, 1]) > 2000
    assert np.abs(first[clear]) == pytest.approx(expected[clear], abs=2e-3)
    assert 0.4 < np.mean(first > 0) < 0.6


def test_the_tiles_add_up_to_the_likelihood():
    tiles, tdoa = first_tiles("tdoa")
    points = np.column_stack([np.linspace(9500, 10_500, 41), np.linspace(14_000, 16_000, 41)])
    apart = points[:, None] - tiles.centres
    squares = np.einsum("pgi,gij,pgj->pg", apart, np.linalg.inv(tiles.covariances()), apart)
    mixture = np.exp(-squares / 2).sum(axis=1)  # Equation 36's weights cancel each tile's own area.
    difference = np.linalg.norm(points, axis=1) - np.linalg.norm(points - [15_000, 0], axis=1)
    exact = np.exp(-(((difference - tdoa * LIGHT) / 100) ** 2) / 2)
    assert mixture / mixture.max() == pytest.approx(exact, abs=0.08)
    assert len(first_tiles("tdoa", 20)[0].centres) == 20


def test_merging_keeps_the_mean_and_covariance():
    rng = np.random.default_rng(0)
    weights, means = rng.dirichlet(np.ones(30)), rng.normal(0, 3, (30, 2))
    one = reduce(Mixture(np.log(weights), means, np.tile(np.eye(2), (30, 1, 1))), 1)
    assert one.means[0] == pytest.approx(weights @ means)
    assert one.covariances[0] == pytest.approx(
        np.eye(2) + np.cov(means.T, aweights=weights, bias=True)
    )


@pytest.mark.parametrize(
    ("name", "place", "most"),
    [
        ("fine", TRUTH, 50),
        ("coarse", TRUTH, 200),
        ("bearings", TRUTH, 700),
        ("fine", (24_000, 9000), 700),
    ],
)
def test_reaches_the_bound_with_honest_ellipses(name, place, most):
    changes = {"emitters.positions": [list(map(float, place))]}
    (result,) = compare(f"musicki-{name}", [GMM], runs=1000, seed=1, changes=changes).results
    assert result["detection_rate"] == 1
    assert result["rmse"] < min(most, 1.15 * result["crlb"])
    assert 0.9 <= result["coverage"] <= 0.98


def test_every_step_on_request_and_under_100_m_within_ten():
    runs = [
        GaussianMixture(steps=True).locate(draw("musicki-fine", run, samples=10).problem)
        for run in range(60)
    ]
    assert list(runs[0].time) == list(range(0, 20, 2))
    assert np.sqrt(np.mean([error(fixes) ** 2 for fixes in runs])) < 100


def test_the_papers_tiling_works_but_less_well():
    ours, paper = compare("musicki-fine", [GMM, f"{GMM}:tiling=fixed"], runs=20).results
    assert ours["rmse"] < paper["rmse"] < 150


def test_the_ghost_is_reported_and_never_averaged():
    fixes = GaussianMixture().locate(draw("musicki-fine", given=[]).problem)
    both = np.array([fixes.position[0, :2], fixes.alternative[0, :2]])
    assert fixes.status[0] == "ambiguous"
    assert both[np.argsort(both[:, 1])] == pytest.approx(
        TRUTH * np.array([[1, -1], [1, 1]]), abs=150
    )


def test_one_bearing_removes_the_ghost():
    table = simulate("musicki-fine").measurements
    extra = {
        "window": 1,
        "event": table.event[0],
        "sensor": "DF",
        "time": 30,
        "x": 0,
        "y": 0,
        "bearing": 40,
    }
    fixes = locate(
        pd.concat([table, pd.DataFrame([extra])]), method=GMM, sigma={"bearing": 15}
    ).fixes
    assert (fixes.status[0], xy(fixes)[0]) == ("ok", pytest.approx(TRUTH, abs=150))


def test_a_manoeuvre_removes_the_ghost():
    scenario = scenario_data(load_scenario("musicki-fine")) | {"given": []}
    turning = {
        "kind": "track",
        "times": [0, 41, 80],
        "points": [[15_000, 0], [19_100, 0], [21_000, -3400]],
    }
    scenario["sensors"][1] = {"name": "S2", "measures": [], **turning}
    fixes = GaussianMixture(steps=True).locate(draw(scenario).problem)
    assert (fixes.status[15], fixes.status[-1]) == ("ambiguous", "ok")
    assert error(fixes) < 150


@pytest.mark.parametrize("sample", [0, 1, 20])
@pytest.mark.parametrize("column", [0, 1])
def test_one_wild_measurement_does_not_destroy_the_track(sample, column):
    problem = draw("musicki-fine").problem
    values = problem.values.copy()
    values[problem.time == 2 * sample, column] += 30 * problem.sigmas[0, column]
    fixes = GaussianMixture().locate(evolve(problem, values=values))
    assert fixes.status[0] == "ok"
    assert error(fixes) < 150


def test_a_moving_emitter():
    rng, times, velocity = np.random.default_rng(0), np.arange(60.0), np.array([12, -8])
    starts = np.array([[0, 0], [15e3, 0], [20e3, 22e3], [-3e3, 25e3]])
    speeds = np.array([[100, 0], [70, 70], [-100, 20], [0, -100]])
    places = starts + times[:, None, None] * speeds
    offsets = (TRUTH + times[:, None] * velocity)[:, None] - places
    ranges = np.linalg.norm(offsets, axis=-1) + rng.normal(0, 20, (60, 4))
    closing = (offsets * (speeds - velocity)).sum(-1) / ranges + rng.normal(0, 0.3, (60, 4))
    rows = [
        {"event": 1, "time": t, "sensor": s, "reference": 0}
        | {
            "tdoa": (ranges[k, s] - ranges[k, 0]) / LIGHT,
            "fdoa": (closing[k, s] - closing[k, 0]) * 1e8 / LIGHT,
        }
        for k, t in enumerate(times)
        for s in (1, 2, 3)
    ]
    tracks = pd.DataFrame(places[[0, -1]].reshape(-1, 2), columns=["x", "y"])
    tracks = tracks.assign(sensor=[0, 1, 2, 3] * 2, time=np.repeat([0, 59], 4))
    sigma = {"tdoa": 28.3 / LIGHT, "fdoa": 0.425e8 / LIGHT}
    fix = locate(
        pd.DataFrame(rows), tracks, f"{GMM}:moving=true", speed="light", carrier=1e8, sigma=sigma
    ).fixes.iloc[0]
    assert (fix.status, fix.time) == ("ok", 59)
    assert [fix.x, fix.y] == pytest.approx(TRUTH + 59 * velocity, abs=15)
    assert [fix.vx, fix.vy] == pytest.approx(velocity, abs=1)


def aloft():
    stations = [
        {
            "position": [50, 8, 4000],
            "velocity": [0, 0.0014],
            "measures": ["tdoa", "fdoa"],
            "reference": "S2",
        },
        {"position": [50, 8.3, 5000], "velocity": [0.0001, 0.0014]},
    ]
    emitters = {"positions": [[50.2, 8.2]], "height": 300}
    changes = {
        "geodetic": True,
        "sensors": stations,
        "region": [7.5, 50.05, 9, 50.6],
        "emitters": emitters,
    }
    return draw("musicki-fine", **changes)


@pytest.mark.parametrize("geodetic", [False, True])
def test_step_by_step_with_a_save_and_restore_at_every_step(geodetic):

    drawn = aloft() if geodetic else draw("musicki-fine")
    scenario, given = load_scenario("musicki-fine"), dict(drawn.arguments)
    values, saved = given.pop("values"), MixtureFilter().save()
    shared = {"sigma": scenario.sigma, "speed": "light", "carrier": 1e8, "geodetic": geodetic}
    shared |= (
        {"region": [7.5, 50.05, 9, 50.6], "emitter_height": 300}
        if geodetic
        else {"region": scenario.region}
    )
    for row in np.argsort(given["time"])[:, None]:
        step = build_problem(
            {k: v[row] for k, v in values.items()},
            **{k: v[row] for k, v in given.items()},
            **shared,
        )
        tracker = MixtureFilter.restore(json.loads(json.dumps(saved)))
        fixes, saved = tracker.update(step), tracker.save()
    whole = GaussianMixture().locate(drawn.problem)
    assert fixes.position == pytest.approx(whole.position, abs=1e-4 if geodetic else 5)
    assert fixes.covariance == pytest.approx(whole.covariance, rel=0.05)
    if geodetic:
        assert pyproj.Geod(ellps="WGS84").inv(8.2, 50.2, *fixes.position[0, 1::-1])[2] < 150


def without_compiled_model(kind):
    plain = copy.copy(kind)
    plain.__class__ = type("Plain", (type(kind),), {"compiled_model": lambda self, sites: None})
    return plain


@pytest.mark.parametrize("tiling", ["adaptive", "fixed"])
@pytest.mark.parametrize("name", ["fine", "bearings", "aloft"])
def test_types_without_a_compiled_model_give_the_same_fix(name, tiling):
    # Clear of the aircraft's own line, where FDOA has no slope and rounding places the last tile.
    region = [-10_000, 500, 35_000, 35_000]
    problem = (aloft() if name == "aloft" else draw(f"musicki-{name}", region=region)).problem
    plain = evolve(problem, measurements=tuple(map(without_compiled_model, problem.measurements)))
    assert [bool(len(models_of(p, p.sites).addresses)) for p in (problem, plain)] == [True, False]
    compiled, by_numpy = map(GaussianMixture(tiling=tiling).locate, (problem, plain))
    assert compiled.status[0] == by_numpy.status[0] != "failed"
    assert compiled.position == pytest.approx(by_numpy.position, rel=1e-7)
    assert compiled.covariance == pytest.approx(by_numpy.covariance, rel=1e-5)


def test_a_state_from_a_newer_release_is_refused():
    with pytest.raises(InputError, match="Upgrade"):
        MixtureFilter.restore(MixtureFilter().save() | {"version": 2})


def test_the_picture_has_an_ellipse_for_each_tile():
    assert len(plot_tiles(draw("musicki-fine").problem, 20).axes[0].patches) == 40


def differences(sensors, emitter, sigma):
    ranges = np.linalg.norm(sensors - emitter, axis=1)
    shared = {"sensor": range(1, len(sensors)), "reference": 0, "event": 0, "speed": LIGHT}
    return build_problem(
        {"tdoa": (ranges[1:] - ranges[0]) / LIGHT}, sigma={"tdoa": sigma}, sensors=sensors, **shared
    )


@pytest.mark.parametrize("sigma", [1e-8, 1e-9])
def test_precise_values_without_a_region(sigma):
    rng = np.random.default_rng(0)
    sensors = rng.uniform(0, 10_000, (5, 2))
    for emitter in rng.uniform(-2000, 12_000, (25, 2)):
        fixes = GaussianMixture().locate(differences(sensors, emitter, sigma))
        assert fixes.status[0] == "ok"
        assert np.linalg.norm(fixes.position[0, :2] - emitter) < fixes.ellipses()[0][0]


def test_one_curve_measured_again_and_again_is_no_fix():
    problem = differences(np.array([[0, 0], *[[1000, 0]] * 5]), np.array([800, 600]), 1e-8)
    fixes = GaussianMixture().locate(problem)
    assert (fixes.status[0], fixes.reason[0]) == (
        "failed",
        "these measurements determine only a curve",
    )


def test_a_few_rough_bearings_give_the_top_of_their_ridge():
    """Far to the east all three still fit faintly, and that ground holds most of the weight."""
    sensors, emitter = np.array([[0.0, -200], [-50, 0], [0, 200]]), np.array([250, 0])
    bearings = np.degrees(np.arctan2(*(emitter - sensors).T))
    problem = build_problem({"bearing": bearings}, sigma={"bearing": 20}, position=sensors, event=0)
    fixes = GaussianMixture().locate(problem)
    assert np.linalg.norm(fixes.position[0, :2] - emitter) < 100 < fixes.ellipses()[0][0]
    assert fixes.status[0] == "poor_fit"
    assert "ridge" in fixes.reason[0]


def test_every_hare_is_fixed_inside_an_honest_ellipse(data):
    fixes = locate(data / "hare/bearings.csv", method=GMM, sigma={"bearing": 20}).fixes
    scores = score(fixes, data / "hare/truth.csv")
    assert (scores["found"], scores["median"] < 125, scores["coverage"] > 0.75) == (46, True, True)


def test_the_limit_on_a_long_run_s_misfit():
    freedom = np.array([0, 1, 2, 256, 257, 10**6])
    for part in (freedom[:4], freedom):
        assert cost_limit(part) == pytest.approx(chi2.isf(1e-3, part.clip(1)))
