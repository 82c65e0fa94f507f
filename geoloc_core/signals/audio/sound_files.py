"""WAV and FLAC files: their samples, whatever the header claims, and their raw metadata."""

import io
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.errors import InputError

SUFFIXES = (".wav", ".wave", ".bwf", ".rf64", ".w64", ".flac", ".aif", ".aiff")
_METADATA = (b"guan", b"wamd", b"bext", b"LIST")
_LONGEST_METADATA = 1 << 20
_FRAMES_AT_ONCE = 1 << 15
_VORBIS_COMMENT = 4


def import_soundfile() -> Any:
    try:
        import soundfile
    except (ImportError, OSError):
        raise InputError(
            "Audio needs soundfile: install geoloc with its audio extra, as in "
            "pip install 'geoloc-core[audio]'."
        ) from None
    return soundfile


@frozen(eq=False)
class SoundFile:
    path: Path
    rate: int
    """The header's, which is only nominal."""

    channels: int
    frames: int
    subtype: str
    metadata: dict[str, bytes]
    """A WAV's chunks by name, or a FLAC's comments by their names in lower case."""

    raw_offset: int | None = None
    """Where the samples begin, if the header misstates their number."""

    @classmethod
    def open(cls, path: Path, notes: list[str]) -> "SoundFile":
        soundfile = import_soundfile()
        try:
            with path.open("rb") as file:
                metadata, offset = _scan(file, path.stat().st_size)
            info = soundfile.info(str(path))
            found = cls(
                path, info.samplerate, info.channels, info.frames, info.subtype, metadata, offset
            )
            frames = found._count_frames()
        except (OSError, RuntimeError, ValueError, struct.error) as error:
            why = getattr(error, "strerror", None) or getattr(error, "error_string", error)
            raise InputError(f"{path}: cannot be read as audio ({str(why).rstrip('.')}).") from None
        if not frames:
            raise InputError(f"{path}: holds no samples.")
        if offset is not None or frames != info.frames:
            notes.append(
                f"{path}: its header has the wrong length. "
                f"The {frames / found.rate:.1f} s that it holds were read."
            )
        return evolve(found, frames=frames)

    def read(self, first: int, count: int) -> tuple[Array, bool]:
        """Samples (count, channels), zero outside the file; and whether none was damaged."""
        samples = np.zeros((count, self.channels), np.float32)
        begin, end, whole = max(first, 0), min(first + count, self.frames), True
        while begin < end:
            try:
                with self._reader() as reader:
                    reader.seek(begin)
                    while begin < end:
                        stop = min(begin + _FRAMES_AT_ONCE, end)
                        part = samples[begin - first : stop - first]
                        if self.subtype == "PCM_16":  # NumPy scales them quicker than libsndfile.
                            read = reader.read(stop - begin, "int16", always_2d=True)
                            np.multiply(read, np.float32(2**-15), out=part[: len(read)])
                        else:
                            reader.read(out=part)
                        begin = stop
            except (OSError, RuntimeError):
                begin, whole = begin + _FRAMES_AT_ONCE, False
        if self.subtype in ("FLOAT", "DOUBLE"):
            np.nan_to_num(samples, copy=False, posinf=0, neginf=0)
        return samples, whole

    @contextmanager
    def _reader(self) -> Iterator[Any]:
        soundfile = import_soundfile()
        if self.raw_offset is None:
            with soundfile.SoundFile(str(self.path)) as reader:
                yield reader
            return
        layout = (self.rate, self.channels, self.subtype, "LITTLE", "RAW")
        with (
            _Tail(self.path, self.raw_offset) as tail,
            soundfile.SoundFile(tail, "r", *layout) as r,
        ):
            yield r

    def _count_frames(self) -> int:
        """A FLAC that was cut short claims too many, so its last good frame is searched for."""
        with self._reader() as reader:
            readable, beyond = 0, reader.frames
            if reader.format != "FLAC" or self._reaches(beyond):
                return int(beyond)
        beyond = min(beyond, 1 << 36)  # The most that the format can count.
        while beyond - readable > 1:
            middle = (readable + beyond) // 2
            readable, beyond = (middle, beyond) if self._reaches(middle) else (readable, middle)
        return readable

    def _reaches(self, frames: int) -> bool:
        with suppress(RuntimeError), self._reader() as reader:
            reader.seek(frames - 1)
            return len(reader.read(1)) == 1
        return False


class _Tail(io.FileIO):
    """A file from some byte on."""

    def __init__(self, path: Path, offset: int) -> None:
        super().__init__(path)
        self._offset = offset
        self.seek(0)

    def seek(self, position: int, whence: int = io.SEEK_SET, /) -> int:
        shift = self._offset if whence == io.SEEK_SET else 0
        return super().seek(position + shift, whence) - self._offset

    def tell(self) -> int:
        return super().tell() - self._offset


def _scan(file: BinaryIO, size: int) -> tuple[dict[str, bytes], int | None]:
    """The metadata, and the offset of a WAV's samples if their stated size is wrong."""
    magic = file.read(4)
    if magic == b"fLaC":
        return _flac_comments(file), None
    chunks: dict[str, bytes] = {}
    at = 12
    while magic in (b"RIFF", b"RF64") and at + 8 <= size:
        file.seek(at)
        name, length = struct.unpack("<4sI", file.read(8))
        if name in _METADATA:
            key = name.decode()
            chunks[key] = chunks.get(key, b"") + file.read(min(length, _LONGEST_METADATA))
        end = at + 8 + length + length % 2
        if name == b"data" and magic == b"RIFF" and not _ends_a_chunk(file, end, size):
            return chunks, at + 8
        at = end
    return chunks, None


def _ends_a_chunk(file: BinaryIO, at: int, size: int) -> bool:
    if at + 8 > size:
        return at <= size + 1
    file.seek(at)
    name, length = struct.unpack("<4sI", file.read(8))
    is_name = name.replace(b" ", b"").replace(b"_", b"").isalnum()
    return name.startswith((b"ID3", b"TAG")) or (is_name and at + length <= size)


def _flac_comments(file: BinaryIO) -> dict[str, bytes]:
    while len(head := file.read(4)) == 4:
        block = io.BytesIO(file.read(int.from_bytes(head[1:], "big")))
        if head[0] & 0x7F == _VORBIS_COMMENT:
            block.read(int.from_bytes(block.read(4), "little") + 4)  # The vendor, and the count.
            comments = {}
            while length := block.read(4):
                key, _, value = block.read(int.from_bytes(length, "little")).partition(b"=")
                comments[key.decode(errors="replace").lower()] = value
            return comments
        if head[0] & 0x80:
            break
    return {}
