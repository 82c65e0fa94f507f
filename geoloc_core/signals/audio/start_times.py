"""When a recording began, and its true rate, as each maker's metadata and file names tell it."""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd
from attrs import evolve, frozen

from geoloc_core.base.arrays import Array
from geoloc_core.base.timestamps import NANO
from geoloc_core.signals.audio.sound_files import SoundFile

# No crystal is this far off, so a rate that is comes from a wrong end time or from lost samples.
_CRYSTAL_ERROR = 2e-4
# Seconds. What makers claim for recorders that start on a GPS pulse.
_GPS_STEP = 1e-3
_STAMP = r"\d{8}T\d{6}(?:\.\d+)?(?:Z|[-+]\d{4})?"
_WAMD_SERIAL, _WAMD_START = 2, 5


@frozen
class Start:
    nanoseconds: int
    """Since 1970, on the recorder's own wall clock."""

    zone: int | None
    """That clock's seconds ahead of UTC, if it says."""

    source: str
    step: float
    """How finely the source gives the time, in seconds."""

    pulses: tuple[Array, Array] | None = None
    """Sample numbers, and their seconds after the start, where the true rate is known."""


def find_start(file: SoundFile) -> Start | None:
    """The finest of the times that a file gives; of equally fine ones, the metadata's."""
    starts: list[Start] = []
    readers = (_pulse_log, _frontier_labs, _soundtrap, _bext, _wamd, _guano, _audiomoth, _name)
    for reader in readers:
        # Damaged metadata is no worse than none.
        with suppress(ValueError, KeyError, IndexError, OverflowError, OSError, struct.error):
            starts += reader(file)
    best = min(starts, key=lambda start: start.step, default=None)
    if best and best.step > _GPS_STEP and re.search(r"\d{8}\$\d{6}", file.path.name):
        return evolve(best, step=_GPS_STEP, source=f"{best.source}, marked as GPS-synchronised")
    return best


def time_expansion(file: SoundFile) -> float:
    """Bat detectors slow their files down by this factor."""
    factor = _guano_fields(file).get("TE", "")
    return float(factor) if re.fullmatch(r"[1-9]\d*(\.\d*)?", factor) else 1.0


def serials(file: SoundFile) -> list[str]:
    """What the metadata calls the recorder."""
    named = re.findall(r"by AudioMoth (\w+)", _comment(file))
    named += [_guano_fields(file).get("Serial", ""), _wamd_fields(file).get(_WAMD_SERIAL, "")]
    return [name for name in named if name]


def _parse(text: str, source: str) -> Start:
    stamp = pd.Timestamp(text.strip())
    if stamp is pd.NaT:
        raise ValueError(text)
    fraction = re.search(r"\d\d\.(\d+)", text)
    offset = stamp.utcoffset()
    return Start(
        stamp.tz_localize(None).as_unit("ns").value,
        None if offset is None else int(offset.total_seconds()),
        source,
        10.0 ** -len(fraction[1]) if fraction and int(fraction[1]) else 1.0,
    )


def _text(file: SoundFile, key: str) -> str:
    return file.metadata.get(key, b"").decode(errors="replace").replace("\0", "")


def _comment(file: SoundFile) -> str:
    return _text(file, "LIST") + _text(file, "comment")


def _guano_fields(file: SoundFile) -> dict[str, str]:
    lines = (line.partition(":") for line in _text(file, "guan").splitlines())
    return {key.strip(): value.strip() for key, _, value in lines}


def _wamd_fields(file: SoundFile) -> dict[int, str]:
    chunk, fields, at = file.metadata.get("wamd", b""), {}, 0
    while at + 6 <= len(chunk):
        tag, length = struct.unpack_from("<HI", chunk, at)
        fields[tag] = chunk[at + 6 : at + 6 + length].decode(errors="replace").strip("\0 ")
        at += 6 + length
    return fields


def _beside(file: SoundFile, *suffixes: str) -> Path:
    paths = [file.path.with_suffix(s) for suffix in suffixes for s in (suffix, suffix.upper())]
    return next(filter(Path.is_file, paths), paths[0])


def _pulse_log(file: SoundFile) -> Iterator[Start]:
    """AudioMoth's GPS firmware logs the sample count at each second's pulse."""
    log = pd.read_csv(_beside(file, ".csv"), usecols=["TOTAL_SAMPLES", "AUDIOMOTH_TIME"]).dropna()
    times = pd.to_datetime(log["AUDIOMOTH_TIME"], format="ISO8601")
    samples = log["TOTAL_SAMPLES"].to_numpy(float)
    # Pulses are whole seconds apart, however the recorder's clock drifts, and some are missed.
    seconds = np.append(0, np.cumsum(np.rint(times.diff().dt.total_seconds().to_numpy()[1:])))
    if len(log) > 1 and (np.diff(samples) > 0).all() and (np.diff(seconds) > 0).all():
        first = times.iloc[0].round("s").as_unit("ns").value
        yield Start(first, 0, "AudioMoth's GPS log", 1 / file.rate, (samples, seconds))


def _frontier_labs(file: SoundFile) -> Iterator[Start]:
    named = re.search(rf"S({_STAMP})_E({_STAMP})", file.path.name)
    tagged = _text(file, "recordingstart"), _text(file, "recordingend")
    for (begin, end), where in ((named.groups() if named else ("", ""), "name"), (tagged, "tags")):
        if not begin:
            continue
        start = _parse(begin, f"the Frontier Labs {where}")
        if end and start.step <= _GPS_STEP:
            seconds = (_parse(end, "").nanoseconds - start.nanoseconds) / NANO
            if abs(seconds * file.rate / file.frames - 1) < _CRYSTAL_ERROR:
                start = evolve(start, pulses=(np.array([0, file.frames]), np.array([0, seconds])))
        yield start


def _soundtrap(file: SoundFile) -> Iterator[Start]:
    with suppress(OSError, IndexError, ValueError):
        log = _beside(file, ".log.xml", ".xml").read_text(errors="replace")
        whole = re.findall(r'SamplingStartTimeUTC="(\d{4}-[^"]+?)Z?"', log)[0]
        micro = int(re.findall(r'SamplingStartTimeSubS="(\d+) ?us"', log)[0])
        start = _parse(whole + "Z", "SoundTrap's log")
        # The log's own numbers disagree by tens of milliseconds.
        yield evolve(start, nanoseconds=start.nanoseconds + 1000 * micro, step=0.01)
    if named := re.fullmatch(r"\d+\.(\d{6})(\d{6})", file.path.stem):
        yield _parse(f"20{named[1]}T{named[2]}", "the SoundTrap name")


def _bext(file: SoundFile) -> Iterator[Start]:
    date, time, samples = struct.unpack_from("<10s8sQ", file.metadata["bext"], 320)
    day, source = re.sub(r"\D", "-", date.decode()), "the Broadcast WAV chunk"
    if samples:
        midnight = _parse(day, source).nanoseconds
        yield Start(midnight + samples * NANO // file.rate, None, source, 1 / file.rate)
    else:
        yield _parse(day + "T" + re.sub(r"\D", ":", time.decode()), source)


def _wamd(file: SoundFile) -> Iterator[Start]:
    yield _parse(_wamd_fields(file)[_WAMD_START], "the Wildlife Acoustics chunk")


def _guano(file: SoundFile) -> Iterator[Start]:
    yield _parse(_guano_fields(file)["Timestamp"], "GUANO")


def _audiomoth(file: SoundFile) -> Iterator[Start]:
    pattern = r"Recorded at ([\d:.]+) (\d\d)/(\d\d)/(\d{4}) \(UTC(?:([-+])(\d+)(?::(\d+))?)?\)"
    for time, day, month, year, sign, hours, minutes in re.findall(pattern, _comment(file)):
        zone = f"{sign or '+'}{hours:0>2}:{minutes:0>2}"
        yield _parse(f"{year}-{month}-{day}T{time}{zone}", "the AudioMoth comment")


def _name(file: SoundFile) -> Iterator[Start]:
    stem, source = file.path.stem, "the file name"
    date, time = r"((?:19|20)\d\d)-?(\d\d)-?(\d\d)", r"(\d\d)[-:]?(\d\d)[-:]?(\d\d)"
    if named := re.search(rf"(?<!\d){date}[T_$ -]{time}(\.\d{{3,9}})?(Z|[-+]\d{{4}}\b)?", stem):
        yield _parse("{}-{}-{}T{}:{}:{}{}{}".format(*named.groups("")), source)
    elif re.fullmatch(r"[56][0-9A-F]{7}", stem):  # Early AudioMoths: Unix seconds, in hex.
        yield Start(int(stem, 16) * NANO, 0, source, 1.0)
