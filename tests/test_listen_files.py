"""Recorders' files and other programs' boxes, written here as their documents describe them."""

import shutil
import struct

import numpy as np
import pandas as pd
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st

from geoloc_core import InputError, listen, locate
from geoloc_core.signals import simulate_audio
from geoloc_core.signals.audio.sound_files import SoundFile
from geoloc_core.signals.audio.start_times import find_start, time_expansion

SAMPLES = np.random.default_rng(0).integers(-9000, 9000, 48_000).astype("<i2")
CORNERS = [[0, 0], [60, 0], [60, 60], [0, 60], [25, 30]]


def chunk(name, content):
    return name + struct.pack("<I", len(content)) + content + b"\0" * (len(content) % 2)


def wave(before=b"", after=b"", size=None):
    header = chunk(b"fmt ", struct.pack("<HHIIHH", 1, 1, 48_000, 96_000, 2, 16))
    data = b"data" + struct.pack("<I", SAMPLES.nbytes if size is None else size) + SAMPLES.tobytes()
    return chunk(b"RIFF", b"WAVE" + header + before + data + after)


def opened(path, content, notes=None):
    path.write_bytes(content)
    return SoundFile.open(path, [] if notes is None else notes)


def utc(start):
    return pd.Timestamp(start.nanoseconds) - pd.Timedelta(start.zone or 0, "s")


def audiomoth(zone):
    text = f"Recorded at 10:00:00 02/05/2024 (UTC{zone}) by AudioMoth 243B1F026488F56E at medium"
    return chunk(b"LIST", b"INFO" + chunk(b"ICMT", text.encode()))


def bext(samples):
    return chunk(
        b"bext", bytes(320) + b"2024:05:0210-00-00" + struct.pack("<Q", samples) + bytes(256)
    )


WAMD = chunk(
    b"wamd",
    struct.pack("<HIH", 0, 2, 1) + struct.pack("<HI", 5, 29) + b"2024-05-02 04:00:00.250-06:00",
)
GUANO = chunk(b"guan", b"GUANO|Version:1.0\nTimestamp: 2024-05-02T12:00:00.125+02:00\nTE:10\n")
BAR = "S20240502T200000.982648+1000_E20240502T200001.982668+1000_-12.34567+78.98102.wav"


@pytest.mark.parametrize(
    ("name", "content", "seconds", "source"),
    [
        ("20240502_100000.WAV", wave(), 0, "file name"),
        ("66336420.WAV", wave(), 0, "file name"),
        ("a.wav", wave(audiomoth("")), 0, "AudioMoth"),
        ("20240502_100000.WAV", wave(audiomoth("-3:30")), 12_600, "AudioMoth"),
        ("a.wav", wave(audiomoth("+2"), GUANO), 0.125, "GUANO"),
        ("S4A_20240502_040000.wav", wave(after=WAMD), 0.25, "Wildlife Acoustics"),
        ("S4A_0+1_20240502$100000.wav", wave(), 0, "GPS-synchronised"),
        (BAR, wave(), 0.982648, "Frontier Labs"),
        ("a.wav", wave(bext(36_000 * 48_000 + 12)), 0.00025, "Broadcast"),
        ("a.wav", wave(bext(0)), 0, "Broadcast"),
        ("671404070.240502100000.wav", wave(), 0, "SoundTrap"),
        ("AMAR173.4.20240502T100000Z.wav", wave(), 0, "file name"),
        ("20240502_100000.wav", wave(chunk(b"guan", b"Timestamp:soon")), 0, "file name"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_start_times(tmp_path, name, content, seconds, source):
    start = find_start(opened(tmp_path / name, content))
    assert (utc(start) - pd.Timestamp("2024-05-02T10:00")).total_seconds() == pytest.approx(seconds)
    assert source in start.source


def test_true_rates_and_logs_beside_the_file(tmp_path):
    samples, seconds = find_start(opened(tmp_path / BAR, wave())).pulses
    assert samples[1] / seconds[1] == pytest.approx(48_000 / 1.00002, abs=1e-6)
    assert time_expansion(opened(tmp_path / "bat.wav", wave(GUANO))) == 10

    (tmp_path / "moth.CSV").write_text(
        "PPS_NUMBER,AUDIOMOTH_TIME,TOTAL_SAMPLES\n0,2024-05-02T09:59:59.999,0\n"
        "1,2024-05-02T10:00:01.000,48001\n2,2024-05-02T10:00:03.001,144004\n"
    )
    start = find_start(opened(tmp_path / "moth.WAV", wave(audiomoth(""))))
    assert utc(start) == pd.Timestamp("2024-05-02T10:00")
    assert np.array(start.pulses).tolist() == [[0, 48_001, 144_004], [0, 1, 3]]

    (tmp_path / "67.240502120000.log.xml").write_text(
        '<WavFileHandler SamplingStartTimeUTC="2024-05-02T10:00:00" />'
        '<WavFileHandler SamplingStartTimeSubS="250000 us" />'
    )
    start = find_start(opened(tmp_path / "67.240502120000.wav", wave()))
    assert utc(start) == pd.Timestamp("2024-05-02T10:00:00.25")


def test_frontier_labs_comments_in_flac(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", SAMPLES, 48_000)
    tag = b"RecordingStart=2024-05-02T20:00:00.123456+1000"
    block = struct.pack("<III", 0, 1, len(tag)) + tag
    content = path.read_bytes()
    assert content[42] & 0x7F == 4  # The comments follow the stream's own block.
    rest = content[46 + int.from_bytes(content[43:46], "big") :]
    start = find_start(opened(path, content[:43] + len(block).to_bytes(3, "big") + block + rest))
    assert utc(start) == pd.Timestamp("2024-05-02T10:00:00.123456")


@pytest.mark.parametrize("size", [0, 20_000, 500_000, 0xFFFFFFFF])
def test_a_wrong_size_in_the_header_loses_no_samples(tmp_path, size):
    notes = []
    file = opened(tmp_path / "a.wav", wave(size=size), notes)
    assert np.array_equal(file.read(100, 47_900)[0][:, 0] * 2**15, SAMPLES[100:])
    assert file.frames == len(SAMPLES)
    assert "wrong length" in notes[0]


def test_a_flac_that_was_cut_short_gives_what_it_has(tmp_path):
    soundfile.write(path := tmp_path / "a.flac", SAMPLES, 48_000)
    file = opened(path, path.read_bytes()[:50_000], notes := [])
    assert 16_000 < file.frames < 30_000
    assert np.array_equal(file.read(0, file.frames)[0][:, 0] * 2**15, SAMPLES[: file.frames])
    assert "wrong length" in notes[0]


@given(st.sampled_from([b"guan", b"wamd", b"bext", b"LIST"]), st.binary(max_size=400))
def test_damaged_metadata_does_not_hide_the_samples(tmp_path, name, content):
    file = opened(tmp_path / "20240502_100000.wav", wave(after=chunk(name, content)))
    assert file.frames == len(SAMPLES)
    assert find_start(file) is not None


@pytest.fixture(scope="module")
def wood(tmp_path_factory):
    """Files named as recorders name them, a song or a click every two seconds, and the truth."""
    folder = tmp_path_factory.mktemp("wood")
    truth = simulate_audio(folder, CORNERS, seconds=8, kinds=["song", "chirp", "click"], walls=0)
    for path in list(folder.glob("*.wav")):
        path.rename(folder / f"{path.stem}_20240101_060000.wav")
    return folder, truth


def test_a_folder_with_bad_files_and_coarse_times(wood, tmp_path):
    folder, truth = wood
    shutil.copytree(folder, copy := tmp_path / "copy")
    (copy / "R1_20240101_070000.wav").write_text("not audio")
    shutil.copy(copy / "R2_20240101_060000.wav", copy / "R22_20240101_060000.wav")
    shutil.copy(copy / "R2_20240101_060000.wav", copy / "R2.wav")
    heard = listen(copy, folder / "sensors.csv", speed=343)
    assert len(heard) == len(truth)
    for expected in (
        "R1_20240101_070000.wav: cannot be read as audio",
        "R22_20240101_060000.wav: left out, since its name",
        "R2.wav: left out, since nothing gives its start",
        "came from the file name (5 files)",
        "too coarse for this array",
    ):
        assert expected in " ".join(heard.notes)


def test_one_file_for_the_whole_array_needs_no_time(wood, tmp_path):
    folder, truth = wood
    channels = [soundfile.read(path)[0] for path in sorted(folder.glob("*.wav"))]
    soundfile.write(tmp_path / "all.wav", np.transpose(channels), 24_000)
    heard = listen(tmp_path / "all.wav", np.array(CORNERS), speed=343)
    fixes = locate(heard.measurements).fixes
    assert fixes["time"].tolist() == pytest.approx(truth["time"].dt.second + 0.15, abs=0.2)
    assert not any("coarse" in note for note in heard.notes)


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"sensor": ["R1", "R2", "R3", "R4", "R55"]}, "row 5.*Did you mean 'R5'"),
        ({"channel": 2}, "has only 1"),
        ({"channel": 0}, "must be 1, 2"),
        ({"file": "absent.wav"}, "No recording can be used. absent.wav: cannot be read"),
        ({"start": [0, 100, 200, 300, 400]}, "Check the start times"),
    ],
)
def test_a_bad_table_is_explained(wood, change, complaint):
    folder, _ = wood
    files = [str(path) for path in sorted(folder.glob("*.wav"))]
    table = pd.DataFrame({"file": files, "sensor": [f"R{n}" for n in range(1, 6)]})
    with pytest.raises(InputError, match=complaint):
        listen(table.assign(**change), folder / "sensors.csv", speed=343)


FILE = "R5_20240101_060000"
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\tHigh Freq (Hz)"
BOXES = {
    f"{FILE}.Table.1.selections.txt": f"{RAVEN}\tSpecies\n"
    + "".join(
        f"{n}\t{view}\t1\t{begin}\t{begin + 0.9}\t1500\t8000\t{label}\n"
        for n, begin, label in ((1, 0.9, "vireo"), (2, 4.9, "shot"))
        for view in ("Waveform 1", "Spectrogram 1")
    ),
    "raven.txt": f"{RAVEN}\tBegin Path\tFile Offset (s)\tCommon Name\n"
    f"1\tSpectrogram 1\t1\t600.9\t601.8\t0\t12000\tC:\\birds\\{FILE}.wav\t0.9\tvireo\n"
    f"2\tSpectrogram 1\t1\t604.9\t605.8\t0\t12000\tC:\\birds\\{FILE}.wav\t4.9\tshot\n"
    f"3\tSpectrogram 1\t1\t0\t3\t0\t12000\tC:\\birds\\{FILE}.wav\t0\tnocall\n",
    "birdnet.csv": "Start (s),End (s),Scientific name,Common name,Confidence,File\n"
    + "".join(f"0,3,Vireo,vireo,0.9,/data/R{n}_20240101_060000.wav\n" for n in (1, 2, 5))
    + f"4.5,7,Ictus,shot,0.8,/data/{FILE}.wav\n",
    "labels.txt": "0,900000\t1,800000\tvireo\r\n\\\t1500,0\t8000,0\r\n4,900000\t5,800000\tshot\r\n",
}


@pytest.mark.parametrize("name", BOXES)
def test_boxes_choose_the_sounds_and_label_the_fixes(wood, tmp_path, name):
    folder, truth = wood
    (tmp_path / name).write_text(BOXES[name])
    heard = listen(folder, folder / "sensors.csv", speed=343, detections=tmp_path / name)
    fixes = locate(heard.measurements).fixes
    assert fixes["emitter"].tolist() == ["vireo", "shot"]
    assert fixes[["x", "y"]].to_numpy() == pytest.approx(truth.loc[[0, 2], ["x", "y"]], abs=0.05)


def test_boxes_that_hold_nothing_are_named(wood):
    folder, _ = wood
    boxes = {"event": ["a", "b", "c"], "sensor": "R5", "begin": [0.9, 2, 90], "end": [1.8, 2.5, 91]}
    heard = listen(folder, folder / "sensors.csv", speed=343, detections=boxes)
    assert set(heard.measurements["event"]) == {"a"}
    assert "1 of the boxes: b." in " ".join(heard.notes)
    assert "lie in none of the recordings" in " ".join(heard.notes)
