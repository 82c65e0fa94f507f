"""Cached machine code is used when it is current and whole, and never otherwise."""

import subprocess
import sys

import pytest

SOURCES = {
    "inner.py": "from geoloc_core.numerics import kernel\n@kernel\ndef scale(x): return 2 * x\n",
    "constants.py": "from typing import NamedTuple\nSHIFT = 1\n"
    "class Pair(NamedTuple):\n    a: int\n    b: int\n",
    "outer.py": "import constants\nfrom geoloc_core.numerics import kernel\n"
    "from inner import scale\n@kernel\ndef f(pair): return scale(pair.a) + constants.SHIFT\n",
}
CALL = "import outer; print(outer.f(outer.constants.Pair(10, 20)), len(outer.f.stats.cache_hits))"


@pytest.fixture
def run(tmp_path):
    """Gives the kernel's result in a new process, and whether it came from the cache."""

    def call(first=""):
        command = [sys.executable, "-B", "-c", first + CALL]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.stderr == ""
        return tuple(map(int, done.stdout.split()))

    for name, source in SOURCES.items():
        (tmp_path / name).write_text(source)
    assert call() == (21, False)
    return call


def test_a_change_in_another_file_recompiles(run, tmp_path):
    assert run() == (21, True)
    for name, old, new, result in (
        ("inner.py", "2 * x", "3 * x", 31),
        ("constants.py", "= 1", "= 5", 35),
        ("constants.py", "a: int\n    b", "b: int\n    a", 65),
    ):
        (tmp_path / name).write_text((tmp_path / name).read_text().replace(old, new))
        assert run() == (result, False)


def test_a_new_version_recompiles_and_replaces_the_old_code(run, tmp_path):
    assert run("import geoloc_core.base.version as v; v.__version__ = '99'; ") == (21, False)
    assert len(list(tmp_path.glob("__pycache__/outer*"))) == 1


def test_a_damaged_file_is_replaced(run, tmp_path):
    (file,) = tmp_path.glob("__pycache__/outer*")
    whole = file.read_bytes()
    for damaged in (b"", whole[:999], whole[:999] + bytes([whole[999] ^ 1]) + whole[1000:]):
        file.write_bytes(damaged)
        assert run() == (21, False)
    assert run() == (21, True)
