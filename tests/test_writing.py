"""A command's files are all new or all old, and a pipe stays a pipe."""

import errno
import os
from pathlib import Path

import pytest

from geoloc_core import InputError
from geoloc_core.io.atomic_write import write_files


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize("fault", [OSError(errno.EBUSY, "Busy"), KeyboardInterrupt()])
def test_a_failed_move_names_its_file_and_undoes_the_others(tmp_path, monkeypatch, fault, links):
    old = {"a.csv": "old a", "c.csv": "old c", "d.csv": "old d"}
    for name, text in old.items():
        (tmp_path / name).write_text(text)
    replace = Path.replace

    def refuse(*_):
        raise OSError(errno.EPERM, "No links here")

    def move(source, target):
        if target.name == "c.csv":
            raise fault
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", move)
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", refuse)
    with pytest.raises((InputError, KeyboardInterrupt)) as caught:
        write_files({tmp_path / f"{name}.csv": "new" for name in "abcd"})
    assert caught.type is KeyboardInterrupt or "c.csv: could not be written (Busy)" in str(
        caught.value
    )
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == old


def test_a_named_pipe_is_written_to(tmp_path):
    pipe, file = tmp_path / "pipe.csv", tmp_path / "file.csv"
    os.mkfifo(pipe)
    file.write_text("old")
    reader = os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)
    write_files({pipe: "through", file: "new"})
    assert (os.read(reader, 99), pipe.is_fifo(), file.read_text()) == (b"through", True, "new")
    os.close(reader)
    assert sorted(tmp_path.iterdir()) == [file, pipe]
