"""GeoJSON's layers, for a GIS."""

import json
from pathlib import Path

import numpy as np
import pytest
from linking import ByEmitter, on_earth, walks
from pyproj import Geod

from geoloc_core import InputError, locate, score
from scenes import FLAGS, arrivals

EARTH = Geod(ellps="WGS84")


def scene(lat=60, lon=10, method=None):
    table, truth = walks()
    located = locate(on_earth(table, lat, lon), method=method, self_calibrate="off", **FLAGS)
    return located, on_earth(truth, lat, lon)


def layer(text, name):
    return [f for f in json.loads(text)["features"] if f["properties"]["layer"] == name]


def test_without_tracks_the_default_is_points_alone():
    located, _ = scene()
    document = json.loads(located.text(".geojson"))
    stored = json.loads((Path(__file__).parent / "stored/fixes-1.geojson").read_text())
    assert (list(document), document["version"]) == (list(stored), 1)
    assert [list(f["properties"]) for f in document["features"]] == [document["columns"]] * 17


@pytest.mark.parametrize(("lat", "lon"), [(60, 10), (-17, 179.99765)])
def test_an_ellipse_is_the_95_percent_contour_of_its_covariance(lat, lon):
    located, _ = scene(lat, lon)
    ellipses = layer(located.text(".geojson", ["ellipses"]), "ellipses")
    assert len(ellipses) == 17
    for feature, covariance in zip(ellipses, located.arrays.covariance, strict=True):
        fix, (ring,) = feature["properties"], np.array(feature["geometry"]["coordinates"])
        ones = np.ones(len(ring))
        azimuth, _, reach = EARTH.inv(fix["lon"] * ones, fix["lat"] * ones, *ring.T)
        offsets = reach * np.array([np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))])
        chi_square = (offsets * np.linalg.solve(covariance, offsets)).sum(axis=0)
        assert chi_square == pytest.approx(5.991, rel=2e-3)
        assert list(ring[0]) == list(ring[-1])
        assert np.ptp(ring[:, 0]) < 1e-3
        assert EARTH.polygon_area_perimeter(*ring.T)[0] > 0  # Counterclockwise, as RFC 7946 asks.


def test_tracks_are_lines_in_time_order_by_default():
    located, truth = scene(lon=179.99, method=ByEmitter())
    text = located.text(".geojson")
    assert len(layer(text, "fixes")) == 17
    tracks = {f["properties"]["emitter"]: f for f in layer(text, "tracks")}
    assert list(tracks) == ["east", "north"]
    for name, feature in tracks.items():
        real = truth[truth.emitter == name].sort_values("time")
        line = np.array(feature["geometry"]["coordinates"])
        assert feature["geometry"]["type"] == "LineString"
        assert line == pytest.approx(np.column_stack([real.lon % 360, real.lat]), abs=3e-5)
        assert feature["properties"]["duration"] == pytest.approx(140, abs=0.01)


def test_every_choice_of_layers_can_still_be_scored(tmp_path):
    located, truth = scene(method=ByEmitter())
    truth = truth.assign(event=[f"e{i}" for i in range(17)])[["event", "lat", "lon"]]
    for layers in (None, "all", "sensors"):
        located.save(tmp_path / "f.geojson", layers)
        scores = score(tmp_path / "f.geojson", truth)
        assert (scores["found"], scores["false_events"]) == (17, 0)
        assert scores["rmse"] == pytest.approx(score(located, truth)["rmse"])


def test_sensors_without_any_fix_are_not_read_as_fixes(tmp_path):
    table = on_earth(arrivals([300, 400], labelled=False)[:2], 60, 10)
    located, truth = locate(table, **FLAGS), {"lat": [60], "lon": [10]}
    located.save(tmp_path / "f.geojson", "all")
    scores = score(tmp_path / "f.geojson", truth, radius=5000)
    assert (len(located), scores["found"], scores["false_events"]) == (0, 0, 0)


def test_the_command_writes_sensors_and_a_failed_fix(geoloc):
    table = on_earth(arrivals([[300, 400], [700, 800]])[:8], 60, 10)
    table.replace({"S1": '=ü"</script>'}).to_csv("m.csv", index=False)
    assert geoloc("locate m.csv --speed 343 --sigma toa=0.001 -o f.geojson --layers all").code == 0
    text = Path("f.geojson").read_text()
    assert [f["geometry"] is None for f in layer(text, "fixes")] == [False, True]
    assert len(layer(text, "ellipses")) == 1
    sensors = {f["properties"]["sensor"]: f for f in layer(text, "sensors")}
    odd = sensors['=ü"</script>']
    assert (len(sensors), odd["properties"]["used"]) == (6, 1)
    assert odd["geometry"]["coordinates"] == pytest.approx([table.lon[1], table.lat[1]], abs=1e-8)


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("-o f.geojson --layers elipses", "Did you mean 'ellipses'?"),
        ("-o f.csv --layers all", "is for GeoJSON"),
        ("--layers all --follow", "is for GeoJSON"),
        ("--tiles osm", "Add --report"),
        ("--report r.html --tiles https://tiles.example/map.png", "--tiles is osm, or"),
    ],
)
def test_map_flags_are_checked_before_the_work(geoloc, flags, complaint):
    run = geoloc("locate absent.csv", flags)
    assert run.code == 2
    assert complaint in run.err


def test_no_layer_at_all_is_refused():
    with pytest.raises(InputError, match="no layer"):
        scene()[0].text(".geojson", [])
