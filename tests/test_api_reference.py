"""docs/api.md says what the source says."""

import inspect
import runpy
from importlib import import_module

import surface
from conftest import ROOT

PAGE = (ROOT / "docs/api.md").read_text("utf-8")


def test_it_is_up_to_date():
    today = runpy.run_path(str(ROOT / "docs/write_api.py"))["reference"]()
    assert today == PAGE, "Run python docs/write_api.py"


def test_it_has_every_public_name_with_its_summary_and_parameters():
    entries = dict(part.split("\n", 1) for part in PAGE.split("\n### ")[1:])
    for package in map(import_module, surface.PACKAGES):
        for name in package.__all__:
            item, entry = getattr(package, name), entries[f"{package.__name__}.{name}"]
            if inspect.isfunction(item):
                assert (inspect.getdoc(item) or "").partition("\n")[0] in entry, name
                assert all(word in entry for word in inspect.signature(item).parameters), name
