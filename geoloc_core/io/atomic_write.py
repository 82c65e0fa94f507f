"""Writing files so that a failure leaves the old one whole, and text stays text."""

import os
import secrets
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.sources import FilePath

if TYPE_CHECKING:
    import pandas as pd


def check_target(path: FilePath, suffixes: Iterable[str], inputs: Iterable[object] = ()) -> str:
    """Fail before the work, not after, if `path` cannot take it. Returns its extension."""
    target, suffixes = Path(path), list(suffixes)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"{path}: the name must end in {' or '.join(suffixes)}.")
    if target.is_dir() or not target.resolve().parent.is_dir():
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
    """Write every file beside its target first, and only then move them all into place."""
    drafts: dict[Path, Path] = {}
    try:
        for path, content in contents.items():
            target = Path(path).resolve()
            drafts[target] = draft = target.with_name(f".geoloc-{secrets.token_hex(6)}.tmp")
            with draft.open("xb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, draft)
        for target, draft in drafts.items():
            draft.replace(target)
    except OSError as error:
        raise InputError(f"{path}: could not be written ({error.strerror}).") from None
    finally:
        for draft in drafts.values():
            draft.unlink(missing_ok=True)


def csv_text(frame: "pd.DataFrame", verbatim: Iterable[str] = ()) -> str:
    """CSV in which text that a spreadsheet would run as a formula has a `'` before it.

    Our own reader takes that off again. The `verbatim` columns hold numbers written as text.
    """
    guarded = {}
    for name in frame.columns.difference(list(verbatim)):
        if frame[name].dtype.kind in "OU":
            text = frame[name].astype("string[pyarrow]")
            risky = text.str.match(r"'*[=+\-@\t\r]") & ~text.str.fullmatch(r"-\d+(?:\.\d+)?")
            guarded[name] = text.mask(risky.fillna(False), "'" + text)
    return frame.assign(**guarded).to_csv(index=False, lineterminator="\n")
