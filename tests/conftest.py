import io
import sys
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from geoloc_core import cli
from geoloc_core.registry.discovery import registry

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=40,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parents[1]


@pytest.fixture(scope="session")
def data():
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are other people's data, and ../shared/data is absent")
    return folder


class Run(NamedTuple):
    code: int
    out: str
    err: str

    def table(self):
        assert self.code == 0, self.err
        return pd.read_csv(
            io.StringIO(self.out), dtype={"event": str, "window": str, "emitter": str}
        )


@pytest.fixture
def geoloc(tmp_path, monkeypatch, capfd):
    """Runs the command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        words = [w for a in arguments for w in (a.split() if isinstance(a, str) else [str(a)])]
        monkeypatch.setattr(sys, "argv", ["geoloc", *words])
        capfd.readouterr()
        with pytest.raises(SystemExit) as stop:
            cli.main()
        sys.stdout.flush()
        return Run(stop.value.code, *capfd.readouterr())

    return run


@pytest.fixture
def own_registry():
    """What a test registers is forgotten afterwards."""
    registry.cache_clear()
    yield
    registry.cache_clear()
