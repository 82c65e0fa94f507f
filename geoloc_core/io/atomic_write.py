"""Writing files so that a failure leaves the old ones whole."""

import filecmp
import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path

from geoloc_core.base import interrupts
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.sources import FilePath

# Characters to encode at a time, so that a large text is not held twice.
_PIECE = 2**20


def check_target(path: FilePath, suffixes: Iterable[str], inputs: Iterable[object] = ()) -> str:
    """Fail before the work, not after, if `path` cannot take it. Returns its extension."""
    target, suffixes = Path(path), list(suffixes)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    try:
        writable = _is_stream(target) or (not target.is_dir() and target.resolve().parent.is_dir())
    except (OSError, RuntimeError, ValueError):  # Too long a name, or a loop of links.
        writable = False
    if not writable:
        raise InputError(f"{path}: cannot be written. Name a file in a folder that exists.")
    for source in inputs:
        if isinstance(source, str | os.PathLike) and Path(source).resolve() == target.resolve():
            raise InputError(f"{path}: is also an input or another output. Choose another name.")
    return target.suffix.lower()


def make_folder(folder: FilePath) -> None:
    try:
        Path(folder).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder ({error.strerror}).") from None


def write_files(contents: Mapping[FilePath, str | bytes]) -> None:
    """Replace all of these files, or none.

    Each is written beside its target first, and the old ones are kept until all the new ones are
    in place. A pipe or a device is written to last, since that cannot be taken back.
    """
    with interrupts.writing:
        _write_all(contents)


def _write_all(data: Mapping[FilePath, str | bytes]) -> None:
    streams = [path for path in data if _is_stream(Path(path))]
    targets = {path: Path(path).resolve() for path in data if path not in streams}
    drafts = {path: _beside(target) for path, target in targets.items()}
    backups: dict[Path, Path | None] = {}
    path: FilePath = ""
    try:
        for path, draft in drafts.items():
            _write_draft(draft, data[path], targets[path])
        for path, target in targets.items():
            _back_up(target, backups)
            drafts[path].replace(target)
        for path in streams:
            Path(path).write_bytes(b"".join(_encoded(data[path])))
    except BaseException as error:
        stranded = _restore(backups)
        if not isinstance(error, OSError):
            raise
        raise InputError(f"{path}: could not be written ({error.strerror}).{stranded}") from None
    else:
        _remove(filter(None, backups.values()))
    finally:
        _remove(drafts.values())


def _is_stream(path: Path) -> bool:
    return path.is_fifo() or path.is_char_device()


def _beside(target: Path) -> Path:
    return target.with_name(f".geoloc-{secrets.token_hex(6)}.tmp")


def _encoded(content: str | bytes) -> Iterable[bytes]:
    if isinstance(content, bytes):
        return [content]
    return (content[start : start + _PIECE].encode() for start in range(0, len(content), _PIECE))


def _write_draft(draft: Path, content: str | bytes, target: Path) -> None:
    with draft.open("xb") as file:
        file.writelines(_encoded(content))
        file.flush()
        os.fsync(file.fileno())
    if target.exists():
        shutil.copymode(target, draft)


def _back_up(target: Path, backups: dict[Path, Path | None]) -> None:
    """None stands for a file that was not there."""
    if not target.exists():
        backups[target] = None
        return
    backup = _beside(target)
    try:
        try:
            backup.hardlink_to(target)
        except OSError:  # FAT, as on memory cards, has no links.
            shutil.copy2(target, backup)
    except BaseException:
        _remove([backup])
        raise
    backups[target] = backup


def _restore(backups: Mapping[Path, Path | None]) -> str:
    """Put the old files back, and say where any is that would not go."""
    stranded = ""
    for target, backup in backups.items():
        if backup is None:
            _remove([target])
            continue
        try:
            if not (target.exists() and filecmp.cmp(backup, target, shallow=False)):
                backup.replace(target)
            _remove([backup])
        except OSError:
            stranded += f" {target} is new, and the old one is now {backup}."
    return stranded


def _remove(paths: Iterable[Path]) -> None:
    for path in paths:
        with suppress(OSError):
            path.unlink()
