"""Where a SigMF recording's samples lie in its file.

The sigmf package reads conforming datasets and archives. It passes over `core:offset`, and over
the headers between the segments of a non-conforming dataset, so those are worked out here.
"""

import json
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError
from geoloc_core.io.tabular.sources import FilePath

_COMPLEX = re.compile(r"c([fiu])(8|16|32|64)(?:_([lb])e)?")


class Segment(NamedTuple):
    """One entry of `captures`."""

    fields: dict[str, Any]
    start: int
    """The number of samples before it in the dataset."""

    length: int
    skipped: int
    """The bytes of header before its samples, with those of earlier segments."""


def import_sigmf() -> Any:
    try:
        import sigmf
    except ImportError:
        raise InputError(
            "SigMF files need the sigmf package: install geoloc with its iq extra."
        ) from None
    return sigmf


class Dataset:
    def __init__(self, path: FilePath) -> None:
        sigmf, self.path = import_sigmf(), path
        self._raw: Path | None = None
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                self._open(sigmf)
        except InputError:
            raise
        except Exception as error:  # sigmf lets errors of many kinds through.
            raise InputError(f"{path}: is not a readable SigMF recording ({error}).") from None

    def read(self, segment: Segment, first: int, count: int) -> Array:
        if self._raw is None:
            return self._file.read_samples(segment.start + first, count)
        offset = segment.skipped + 2 * self._part.itemsize * (segment.start + first)
        parts = np.fromfile(self._raw, self._part, 2 * count, offset=offset).astype(np.float32)
        if self._part.kind == "u":
            parts -= 2.0 ** (8 * self._part.itemsize - 1)
        return parts.view(np.complex64)

    def _open(self, sigmf: Any) -> None:
        meta = Path(re.sub(r"(\.sigmf-(meta|data))?$", ".sigmf-meta", str(self.path), count=1))
        if meta.is_file():
            document = json.loads(meta.read_bytes())
            self.fields, captures = document["global"], document.get("captures", [])
        else:
            self._file = sigmf.sigmffile.fromfile(str(self.path), skip_checksum=True)
            self.fields, captures = self._file.get_global_info(), self._file.get_captures()
        captures = captures or [{}]
        datatype = _COMPLEX.fullmatch(self.fields["core:datatype"])
        if not datatype or self.fields.get("core:num_channels", 1) != 1:
            raise InputError(f"{self.path}: must hold one channel of complex (IQ) samples.")
        order = ">" if datatype[3] == "b" else "<"
        self._part = np.dtype(f"{order}{datatype[1]}{int(datatype[2]) // 8}")
        starts = self._starts(captures)
        skipped = np.cumsum([self._whole(capture, "core:header_bytes") for capture in captures])
        trailing = self._whole(self.fields, "core:trailing_bytes")
        if skipped[-1] or trailing:
            if not meta.is_file():
                raise InputError(f"{self.path}: has headers among its samples. Unpack the archive.")
            name = self.fields.get("core:dataset", meta.with_suffix(".sigmf-data").name)
            self._raw = meta.with_name(name)
            size = self._raw.stat().st_size - int(skipped[-1]) - trailing
            length = size // (2 * self._part.itemsize)
        else:
            if meta.is_file():
                self._file = sigmf.sigmffile.fromfile(str(self.path), skip_checksum=True)
            self._file.read_samples(0, 1)
            length = int(self._file.sample_count)
        ends = np.minimum([*starts[1:], length], length).tolist()
        self.segments = [
            Segment(fields, start, end - start, int(before))
            for fields, start, end, before in zip(captures, starts, ends, skipped, strict=True)
            if start < length
        ]
        if not self.segments:
            raise InputError(
                f"{self.path}: its {max(length, 0)} samples end before core:sample_start. "
                "Check that, and core:offset."
            )

    def _starts(self, captures: list[dict[str, Any]]) -> list[int]:
        for number, capture in enumerate(captures[1:], 2):
            if "core:sample_start" not in capture:
                raise InputError(
                    f"{self.path}: capture {number} has no core:sample_start. "
                    "Add it to the metadata."
                )
        for capture in captures:
            self._whole(capture, "core:global_index")
        starts = [self._whole(capture, "core:sample_start") for capture in captures]
        if starts != sorted(starts):
            raise InputError(f"{self.path}: the captures must be in order of core:sample_start.")
        # Indices count from `core:offset`; one below it shows a writer that counts from zero.
        offset = self._whole(self.fields, "core:offset")
        return [start - offset for start in starts] if starts[0] >= offset else starts

    def _whole(self, fields: dict[str, Any], key: str) -> int:
        value = fields.get(key, 0)
        if not isinstance(value, int | float) or not 0 <= value < 2**63 or value % 1:
            raise InputError(f"{self.path}: {key} must be a whole number, not {value!r}.")
        return int(value)
