import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from geoloc_core import InputError, correlate
from geoloc_core.signals import find_peak
from scenes import xy


def noise(rng, count):
    return rng.standard_normal(2 * count).view(complex) / np.sqrt(2)


def pair(rng, tdoa, fdoa, rate=25e3, bandwidth=25e3, seconds=2, gain=1.0):
    count = int(rate * seconds)
    frequencies = np.fft.fftfreq(count, 1 / rate)
    spectrum = gain * np.fft.fft(noise(rng, count)) * (np.abs(frequencies) <= bandwidth / 2)
    delayed = np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * tdoa))
    shifted = delayed * np.exp(2j * np.pi * fdoa * np.arange(count) / rate)
    return shifted + noise(rng, count), np.fft.ifft(spectrum) + noise(rng, count)


@pytest.mark.parametrize("rate", [25e3, 60e3])
def test_errors_and_sigmas_are_at_the_bounds(rate):
    """The paper's 98 ns and 1.2 mHz are at an effective SNR of 1. Here that is 2/3."""
    rng, rows = np.random.default_rng(0), []
    for tdoa, fdoa in rng.uniform(-1, 1, (120, 2)) * (45e-6, 60):
        peak = find_peak(*pair(rng, tdoa, fdoa, rate), rate, 50e-6, 67)
        rows.append([peak.tdoa - tdoa, peak.fdoa - fdoa, peak.sigma_tdoa, peak.sigma_fdoa])
    bounds = np.array([98.6e-9, 1.233e-3] * 2) / np.sqrt(2 / 3)
    assert np.sqrt(np.mean(np.square(rows), axis=0)) == pytest.approx(bounds, rel=0.2)
    assert peak.snr == pytest.approx(2 / 3, rel=0.1)


def test_a_narrow_signal_beside_one_receivers_strong_interference():
    signal, reference = pair(np.random.default_rng(0), 21e-6, 3.3, 100e3, 5e3, gain=3)
    peak = find_peak(
        signal + 5 * np.exp(0.9j * np.arange(len(signal))) + 4, reference + 4, 100e3, 50e-6, 10
    )
    assert abs(peak.tdoa - 21e-6) < 4 * peak.sigma_tdoa < 2e-6


@pytest.mark.parametrize("lags", [1, 15, 16, 250])
def test_the_peak_is_found_at_either_end_of_few_lags_or_many(lags):
    rng = np.random.default_rng(lags)
    for tdoa, fdoa in np.outer([-1, 1], [(lags - 0.2) / 25e3, 66]):
        peak = find_peak(*pair(rng, tdoa, fdoa), 25e3, lags / 25e3, 67)
        assert abs(peak.tdoa - tdoa) < 4 * peak.sigma_tdoa < 6e-7
        assert abs(peak.fdoa - fdoa) < 4 * peak.sigma_fdoa < 8e-3


def test_the_sigma_of_a_burst_allows_for_the_noise_around_it():
    rng, errors = np.random.default_rng(0), []
    for _ in range(30):
        burst = 2 * noise(rng, 20_000) * (np.arange(20_000) < 5000)
        peak = find_peak(burst + noise(rng, 20_000), burst + noise(rng, 20_000), 25e3, 50e-6, 67)
        errors.append(peak.fdoa / peak.sigma_fdoa)
    assert 0.5 < np.sqrt(np.mean(np.square(errors))) < 1.5


def test_an_echo_widens_the_sigma_of_the_delay():
    rng = np.random.default_rng(0)
    source = 3 * noise(rng, 50_000)
    heard = source + 0.4 * np.roll(source, 1) + noise(rng, 50_000)
    peak = find_peak(heard, source + noise(rng, 50_000), 25e3, 50e-6, 67)
    assert 1e-6 < peak.tdoa < 3 * peak.sigma_tdoa


def test_noise_has_no_peak():
    rng = np.random.default_rng(0)
    assert [
        find_peak(noise(rng, 20_000), noise(rng, 20_000), 25e3, 50e-6, 67) for _ in range(50)
    ] == [None] * 50


def record(folder, name, lon, delay=0.0, rate=12_000.0, start="00.000000000", centre=1e6, seed=0):
    """Two seconds of a sum of tones, which can be evaluated exactly at any instant."""
    rng = np.random.default_rng(seed)
    tones, phases = rng.uniform(-3000, 3000, 300) + 1e6 - centre, rng.uniform(0, 2 * np.pi, 300)
    times = float(start) + np.arange(int(2 * rate)) / rate - delay
    samples = sum(
        np.exp(1j * (2 * np.pi * f * times + p)) for f, p in zip(tones, phases, strict=True)
    )
    (samples + 3 * noise(np.random.default_rng(int(lon * 100)), len(times))).astype("<c8").tofile(
        folder / f"{name}.sigmf-data"
    )
    place = {"type": "Point", "coordinates": [lon, 50]}
    meta = {
        "global": {
            "core:datatype": "cf32_le",
            "core:sample_rate": rate,
            "core:version": "1.2.0",
            "core:geolocation": place,
        },
        "captures": [
            {
                "core:sample_start": 0,
                "core:frequency": centre,
                "core:datetime": f"2024-02-01T12:00:{start}Z",
            }
        ],
        "annotations": [],
    }
    path = folder / f"{name}.sigmf-meta"
    path.write_text(json.dumps(meta))
    return path


@pytest.mark.parametrize(
    "other", [{}, {"rate": 12_000.9}, {"rate": 20_250.0}, {"centre": 1_001_000}]
)
def test_recordings_are_aligned_by_timestamp_rate_and_tuning(tmp_path, other):
    files = [
        record(tmp_path, "a", 8),
        record(tmp_path, "b", 10, 123.4e-6, start="00.300012789", **other),
    ]
    table = correlate(files, dwell=0.5)
    assert (list(table.sensor), list(table.reference), table.lon[0]) == (["b"] * 3, ["a"] * 3, 10)
    assert table.tdoa.to_numpy() == pytest.approx(123.4e-6, abs=0.9e-6)
    assert "fdoa" not in table


def test_no_overlap_and_no_peak_are_said(tmp_path):
    first, stranger = record(tmp_path, "a", 8), record(tmp_path, "stranger", 9, seed=1)
    with pytest.raises(InputError, match=r"do not overlap: .*a.sigmf-meta ends 28 s before"):
        correlate([first, record(tmp_path, "late", 10, start="30.000000000")])
    with pytest.raises(InputError, match="no correlation peak"):
        correlate([first, stranger])
    table = correlate([first, stranger, record(tmp_path, "b", 10)])
    assert list(table.sensor) == ["b"]
    assert "stranger.sigmf-meta: no peak" in table.attrs["notes"][0]
    Path(tmp_path / "b.sigmf-data").unlink()
    with pytest.raises(InputError, match="not a readable SigMF"):
        correlate([first, tmp_path / "b.sigmf-meta"])


def test_simulated_iq_from_two_platforms_reaches_the_right_place(geoloc):
    assert geoloc("simulate musicki-fine --iq --with samples=8 -o iq").code == 0
    assert (
        geoloc("correlate iq/S1.sigmf-meta iq/S2.sigmf-meta --sensors iq/sensors.csv -o m.csv").code
        == 0
    )
    first = pd.read_csv("m.csv").iloc[0]
    offsets = np.array([10_000, 15_000]) - [[15_100, 0], [100, 0]]
    ranges = np.linalg.norm(offsets, axis=1)
    assert first.tdoa == pytest.approx((ranges[0] - ranges[1]) / 299_792_458, abs=5e-7)
    assert first.fdoa == pytest.approx(
        -np.diff(100 * offsets[:, 0] / ranges)[0] / 2.99792458, abs=0.01
    )
    for method in ("ml", "gmm-tdoa-fdoa"):
        fixes = geoloc("locate m.csv --speed light --region=-1e4,0,4e4,4e4 -m", method).table()
        assert (fixes.status[0], xy(fixes)[0]) == ("ok", pytest.approx([10_000, 15_000], abs=20))


def rewritten(path, fields, captures, cut=None):
    """Changes the metadata; and the samples, if `cut` makes bytes of them."""
    meta, data = json.loads(path.read_text()), path.with_suffix(".sigmf-data")
    meta["global"] |= fields
    meta["captures"] = [meta["captures"][0] | captures[0], *captures[1:]]
    if cut:
        content = cut(np.fromfile(data, "<c8"))
        data.unlink()
        path.with_name(fields.get("core:dataset", data.name)).write_bytes(content)
    path.write_text(json.dumps(meta))
    return path


def as_offset_integers(samples):
    return (samples.view("<f4") * 200 + 2**15).round().astype(">u2").tobytes()


@pytest.mark.parametrize(
    ("fields", "captures", "cut"),
    [
        ({"core:offset": 70_000}, [{"core:sample_start": 70_000}], None),
        ({"core:offset": 70_000}, [{}], None),
        ({"core:offset": 5}, [{"core:sample_start": 8}], lambda s: bytes(24) + s.tobytes()),
        (
            {},
            [{"core:global_index": 900}, {"core:sample_start": 2000, "core:global_index": 2903}],
            lambda s: s[:2000].tobytes() + s[2003:].tobytes(),
        ),
        (
            {},
            [{}, {"core:sample_start": 3000, "core:global_index": 12_000}],
            lambda s: s[:3000].tobytes() + s[12_000:].tobytes(),
        ),
        (
            {"core:dataset": "b.dat", "core:datatype": "cu16_be", "core:trailing_bytes": 7},
            [{"core:header_bytes": 13}, {"core:sample_start": 2000, "core:header_bytes": 6}],
            lambda s: (
                bytes(13)
                + as_offset_integers(s[:2000])
                + bytes(6)
                + as_offset_integers(s[2000:])
                + bytes(7)
            ),
        ),
    ],
)
def test_samples_are_where_the_specification_puts_them(tmp_path, fields, captures, cut):
    other = rewritten(record(tmp_path, "b", 10, 123.4e-6), fields, captures, cut)
    table = correlate([record(tmp_path, "a", 8), other], dwell=0.5)
    assert len(table) >= 3
    assert table.tdoa.to_numpy() == pytest.approx(123.4e-6, abs=4 * table.sigma_tdoa.max() + 1e-6)


def test_a_receiver_is_where_each_capture_says(tmp_path):
    def at(start, lon):
        return {
            "core:sample_start": start,
            "core:geolocation": {"type": "Point", "coordinates": [lon, 50]},
        }

    moving = rewritten(record(tmp_path, "b", 10), {}, [{}, at(6000, 10.2), at(12_000, 10.4)])
    files = [record(tmp_path, "a", 8), moving]
    assert list(correlate(files).lon) == pytest.approx([10, 10.2, 10.4, 10.4])
    assert list(correlate(files, dwell=1).lon) == pytest.approx([10.1, 10.4])


@pytest.mark.parametrize(
    ("captures", "message"),
    [
        ([{}, {"core:frequency": 1e6}], "capture 2 has no core:sample_start"),
        ([{"core:sample_start": 9}, {"core:sample_start": 2}], "in order"),
        ([{"core:sample_start": 10**6}], "end before core:sample_start"),
        ([{"core:global_index": "first"}], "must be a whole number"),
    ],
)
def test_faulty_captures_are_named(tmp_path, captures, message):
    with pytest.raises(InputError, match=message):
        correlate([record(tmp_path, "a", 8), rewritten(record(tmp_path, "b", 10), {}, captures)])
