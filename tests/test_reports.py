"""The HTML pages, used in a browser."""

import io
import re
import shutil

import numpy as np
import pytest
from linking import ByEmitter, on_earth, walks
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from geoloc_core import InputError, compare, locate
from geoloc_core.display.style import CURVE_COLOURS, STATUS_COLOURS, TRACK_COLOURS
from scenes import FLAGS, arrivals

HOSTILE = "</script><script>document.title='ran'</script><img src=x>"
NAMES = {"e16": HOSTILE, "S0": "$$\\oops$$", "S1": "@{x} $x", "S2": "<!--<b>", "north": "<i>{{7}}"}
STATED = FLAGS | {"self_calibrate": "off"}


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium)


class Visit:
    """A page from a file. It notes every complaint, and every request for anything else."""

    def __init__(self, browser, folder, html, **device):
        file = folder / "page.html"
        file.write_text(html, "utf-8")
        device = {"viewport": {"width": 1100, "height": 800}} | device
        self.page, self.faults = browser.new_page(offline=True, **device), []
        own = ("data:", file.as_uri())
        self.page.on("request", lambda r: r.url.startswith(own) or self.faults.append(r.url))
        self.page.on("pageerror", lambda error: self.faults.append(error.stack))
        self.page.on("console", lambda m: m.type != "error" or self.faults.append(m.text))
        self.page.goto(file.as_uri())
        if 'id="map"' in html:
            self.page.evaluate("ready.then((explorer) => { window.view = explorer.view; })")

    def close(self):
        self.page.close()
        assert self.faults == []

    def text(self, selector):
        return self.page.locator(selector).inner_text()

    def rows(self, selector):
        return [
            row.split("\t") for row in self.page.locator(f"{selector} tbody tr").all_inner_texts()
        ]

    def spot(self, x, y):
        """Where a point of the map is in the window."""
        self.page.locator("#map").scroll_into_view_if_needed()
        box = self.page.locator("#map").bounding_box()
        return np.add([box["x"], box["y"]], self.page.evaluate(f"view.toPixels({x}, {y})"))

    def metres_a_pixel(self, where="#map"):
        """As the scale bar has it."""
        number, unit = self.text(f"{where} .scale").split()
        pixels = self.page.locator(f"{where} .scale").bounding_box()["width"]
        return float(number) * {"km": 1000, "m": 1, "cm": 0.01}[unit] / pixels

    def painted(self, colour, where="#map", slack=0.06):
        """The pixels of about one colour, as (left, top) in the window."""
        self.page.wait_for_timeout(150)  # A map that has moved is drawn anew after a pause.
        self.page.evaluate("new Promise((go) => requestAnimationFrame(() => setTimeout(go)))")
        pixels = imread(io.BytesIO(self.page.locator(where).screenshot()))[..., :3]
        box = self.page.locator(where).bounding_box()
        found = np.argwhere(np.abs(pixels - to_rgb(colour)).max(axis=-1) < slack)
        return found[:, ::-1] + [box["x"] + 0.5, box["y"] + 0.5]

    def shows(self, colour, x, y):
        return (np.hypot(*(self.painted(colour) - self.spot(x, y)).T) < 3).any()


@pytest.fixture
def visit(browser, tmp_path):
    visits = []
    yield (
        lambda html, **device: visits.append(Visit(browser, tmp_path, html, **device)) or visits[-1]
    )
    for one in visits:
        one.close()


@pytest.fixture(scope="module")
def located():
    """Event e3 has an echo at S4, and e9 fails."""
    table = walks()[0]
    table.loc[(table.event == "e3") & (table.sensor == "S4"), "toa"] += 0.05
    table = table[(table.event != "e9") | (table.sensor < "S2")]
    return locate(table.replace(NAMES), method=ByEmitter(), **STATED)


@pytest.fixture(scope="module")
def opened(browser, located, tmp_path_factory):
    visit = Visit(browser, tmp_path_factory.mktemp("page"), located.report())
    yield visit
    visit.close()


@pytest.fixture
def user(opened):
    """One page serves several tests, since it takes a second to open."""
    yield opened
    opened.page.evaluate(
        "for (const b of document.querySelectorAll('#shown *, #zoom-home')) b.click()"
    )
    opened.page.keyboard.press("Escape")
    assert opened.faults == []


def test_zooming_and_panning(user):
    page, before = user.page, user.metres_a_pixel()
    assert (user.spot(1000, 0) - user.spot(0, 1000)) * before == pytest.approx(1000, rel=0.01)
    page.mouse.move(*(stray := user.spot(700, 800)))
    page.mouse.wheel(0, -300)
    assert user.shows(STATUS_COLOURS["ok"], 700, 800)
    assert user.metres_a_pixel() < 0.6 * before
    assert user.spot(700, 800) == pytest.approx(stray, abs=2)

    page.mouse.down()
    page.mouse.move(*(stray + np.array([-120, 90])), steps=3)
    page.mouse.up()
    assert user.spot(700, 800) - stray == pytest.approx([-120, 90], abs=3)
    assert user.text("#panel h2") == "Click a fix or a sensor"  # A drag is no click.

    page.click("#zoom-home")
    page.click("#zoom-out")
    assert user.metres_a_pixel() == pytest.approx(2 * before, rel=0.01)


def test_clicking_a_fix_shows_its_ellipse_sensors_curves_and_residuals(user, located):
    fix = located.fixes.set_index("event").loc["e3"]
    assert not len(user.painted(CURVE_COLOURS[0], slack=0.03))
    user.page.mouse.click(*user.spot(fix.x, fix.y))
    assert user.text("#panel h2") == f"Fix {fix.fix}ok"
    assert len(user.painted(CURVE_COLOURS[0], slack=0.1)) > 500

    rows = user.rows("#residuals")
    wanted = located.assignments.query("event == 'e3'")
    assert [row[0].replace("\nleft out", "!").strip() for row in rows] == [
        name + "!" * (name == "S4") for name in wanted.sensor
    ]
    numbers = np.array(
        [[re.sub("[^-.0-9]", "", c.replace("−", "-")) for c in r[1:3]] for r in rows]
    )
    assert numbers[:, 0].astype(float) == pytest.approx(1000 * wanted.residual_toa, rel=0.05)
    assert numbers[:, 1].astype(float) == pytest.approx(wanted.residual, abs=0.08)

    user.page.get_by_text("Zoom to it").click()
    outline = user.painted(TRACK_COLOURS[0], slack=0.02) - user.spot(fix.x, fix.y)
    outline = outline[np.abs(outline[:, 1]) > 20]  # Without the track's own line.
    height = np.ptp(outline[:, 1]) * user.metres_a_pixel()
    assert height == pytest.approx(2 * np.sqrt(5.991 * fix.cov_yy), rel=0.02)


def test_clicking_a_sensor_shows_its_health(user, located):
    user.page.mouse.click(*user.spot(450, 600))
    health = located.health.set_index("sensor").loc["S4"]
    assert user.text("#panel h2") == "S4sensor"
    shown = user.page.locator("#panel dd").all_inner_texts()
    assert list(map(float, shown)) == pytest.approx(
        [16, 100 * 15 / 16, 1000 * health.residual_toa, 1], rel=0.01
    )
    assert user.rows("#sensor-table")[0][0] == "S4"


def test_tracks_are_drawn_in_time_order_and_filtered(user):
    page, east, north = user.page, *TRACK_COLOURS[:2]
    assert user.shows(east, 200, 100)  # Between two fixes.
    assert user.shows(north, 250, 565)
    page.select_option("#emitter-filter", label="east")
    assert user.text("#shown").startswith("8 of 17")
    assert not user.shows(north, 250, 565)
    page.mouse.click(*user.spot(250, 520))
    assert user.text("#panel h2") == "Click a fix or a sensor"
    page.get_by_text("Show all").click()
    page.select_option("#track-filter", label="(none)")
    assert [row[1] for row in user.rows("#fix-table")] == [HOSTILE]


def test_filtering_by_status_and_time(user):
    page = user.page
    page.get_by_label("ok", exact=True).uncheck()
    assert [row[1] for row in user.rows("#fix-table")] == ["e9"]
    assert not user.shows(STATUS_COLOURS["ok"], 700, 800)
    page.click("#fix-table tbody tr")
    assert len(user.rows("#residuals")) == 2
    page.get_by_text("Show all").click()
    page.fill("#from", "220")
    page.fill("#until", "470")
    assert user.text("#shown").startswith("4 of 17")
    times = [float(user.text(f"#{end}-time").split()[0]) for end in ("first", "last")]
    assert times == pytest.approx([40, 70], abs=0.01)
    page.click("#play")
    page.locator("#first-time", has_text=re.compile("^(49|[5-9])")).wait_for()


def test_names_stay_text(user):
    user.page.mouse.move(*user.spot(700, 800))
    assert HOSTILE in user.text("#tip")
    user.page.mouse.click(*user.spot(700, 800))
    assert HOSTILE in user.text("#panel dl")
    assert [row[0] for row in user.rows("#residuals")][:3] == list(NAMES.values())[1:4]
    assert NAMES["north"] in user.text("#emitter-filter")
    assert user.page.title().startswith("Fixes from")
    assert user.page.locator("img").count() == 2


def test_a_long_recording_on_a_phone_across_the_date_line(visit):
    emitters = np.vstack([np.random.default_rng(0).normal(300, 40, (5999, 2)), [800, 800]])
    located = locate(on_earth(arrivals(emitters), 60, 179.99), **STATED)
    user = visit(located.report(), viewport={"width": 390, "height": 800}, has_touch=True)
    assert user.page.evaluate("document.documentElement.scrollWidth") == 390

    def mercator(row):
        north = np.log(np.tan(np.radians(45 + row.lat / 2)))
        return 6_378_137 * np.array([np.radians(row.lon % 360 - turns), north])

    turns = 360 * (located.problem.frame.lon < 0)
    lone = located.fixes.set_index("event").loc["e5999"]
    crowd, apart = (mercator(row) for row in (located.fixes[["lat", "lon"]].median(), lone))
    blue = user.painted(STATUS_COLOURS["ok"], slack=0.3)
    near = blue[np.hypot(*(blue - user.spot(*crowd)).T) < 60]
    assert near.mean(axis=0) == pytest.approx(user.spot(*crowd), abs=2)
    pixels = np.hypot(*(user.spot(*apart) - user.spot(*crowd)))
    assert pixels * user.metres_a_pixel() == pytest.approx(707, rel=0.02)

    user.page.touchscreen.tap(*user.spot(*apart))
    assert user.text("#panel h2") == f"Fix {lone.fix}ok"
    user.page.locator("#fix-table").get_by_title("First page").click()
    assert user.text("#fix-table .pager span") == "1–15 of 6,000"
    user.page.locator("#fix-table").get_by_title("Last page").click()
    assert user.rows("#fix-table")[-1][0] == "6000"
    user.page.locator("#fix-table").get_by_text("lat", exact=True).click(click_count=2)
    assert user.rows("#fix-table")[0][1] == "e5999"


def test_a_recording_without_fixes_still_has_a_page(visit):
    user = visit(locate(arrivals([300, 400], labelled=False)[:2], **FLAGS).report())
    assert user.text("#shown").startswith("0 of 0")
    assert len(user.rows("#sensor-table")) == 2


def test_tiles_are_named_only_when_asked_for():
    """These pages are only read, never opened."""
    located = locate(on_earth(arrivals([300, 400]), 60, 10), **STATED)
    plain, tiled = located.report(), located.report(tiles="osm")
    assert 'img-src data:">' in plain
    assert "data-tiles" not in plain.partition("<script")[0]
    assert 'img-src data: https://tile.openstreetmap.org">' in tiled
    assert 'data-tiles="https://tile.openstreetmap.org/{z}/{x}/{y}.png"' in tiled
    assert "© OpenStreetMap contributors" in tiled
    with pytest.raises(InputError, match="--tiles is osm, or"):
        located.report(tiles="https://a;script-src */{z}/{x}/{y}")
    with pytest.raises(InputError, match="needs lat and lon"):
        locate(arrivals([300, 400]), **STATED).report(tiles="osm")


def test_the_comparison_page(visit):
    sweep, changes = {"emitters.count": [2, 8]}, {"description": HOSTILE}
    methods = ["tala", "joint", "ml"]
    page = visit(
        compare("hernandez-3", methods, runs=20, sweep=sweep, changes=changes).report()
    ).page
    dom, pixels = page.content(), imread(io.BytesIO(page.screenshot(full_page=True)))[..., :3]
    assert re.findall(r'\b(?:src|href)="(\w+):?', dom) == ["data"] * 3
    assert "<script" not in dom
    assert "joint beats tala" in dom
    assert "ml was skipped" in dom
    assert "uses region, pd" in dom
    assert (np.ptp(pixels, axis=-1) > 0.3).mean() > 0.003  # The pictures hold nearly all colour.
