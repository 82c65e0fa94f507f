"""The HTML pages, as a browser builds them."""

import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from matplotlib.image import imread

from geoloc_core import compare, locate
from scenes import FLAGS, arrivals

HOSTILE = "<script>document.title='ran'</script><img src=x>"


@pytest.fixture
def browse(tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync --window-size=1250,2200"
    flags += " --no-sandbox" * (os.geteuid() == 0)

    def run(html):
        page, shot = tmp_path / "page.html", tmp_path / "page.png"
        page.write_text(html)
        command = [
            browser,
            *flags.split(),
            f"--user-data-dir={tmp_path / 'profile'}",
            f"--screenshot={shot}",
        ]
        shown = subprocess.run(
            [*command, "--dump-dom", page.as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
            check=True,
        )
        return shown.stdout, imread(Path(shot))

    return run


def coloured_share(pixels):
    """The pictures hold nearly all the colour that a page has."""
    return ((pixels[..., :3].max(axis=-1) - pixels[..., :3].min(axis=-1)) > 0.3).mean()


def test_the_comparison_page(browse):
    sweep, changes = {"emitters.count": [2, 8]}, {"description": HOSTILE}
    dom, pixels = browse(
        compare(
            "hernandez-3", ["tala", "joint", "ml"], runs=20, sweep=sweep, changes=changes
        ).report()
    )
    assert re.findall(r'\b(?:src|href)="(\w+):?', dom) == ["data"] * 3
    assert "<script" not in dom
    assert "joint beats tala" in dom
    assert "ml was skipped" in dom
    assert "uses region, pd" in dom
    assert coloured_share(pixels) > 0.003


def test_the_recording_page_keeps_names_as_text(browse):
    table = arrivals([[300, 400], [720, 810]], sigma=1e-3).replace(
        {"e0": HOSTILE, "S1": "$\\oops$"}
    )
    dom, pixels = browse(locate(table, **FLAGS).report())
    assert "&lt;script&gt;document.title='ran'&lt;/script&gt;&lt;img src=x&gt;" in dom
    assert re.findall(r'\b(?:src|href)="(\w+):?', dom) == ["data"] * 2
    assert coloured_share(pixels) > 0.003


def test_a_recording_without_fixes_still_has_a_page():
    assert "<b>0</b>fixes" in locate(arrivals([300, 400], labelled=False)[:2], **FLAGS).report()
