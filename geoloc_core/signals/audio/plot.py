"""Pictures for checking events: what each sensor recorded, aligned by the fix; and a map."""

import numpy as np
from attrs import evolve
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal import butter, sosfilt

from geoloc_core.base.arrays import Array
from geoloc_core.display.style import INK, PALETTE, legend_below, literal, new_figure
from geoloc_core.signals.audio.blocks import Block
from geoloc_core.signals.audio.events import Event
from geoloc_core.signals.audio.geometry import Geometry
from geoloc_core.signals.audio.spectrogram import frame_size, power, transform

_MOST_SENSORS = 12
_COLUMNS = 300
_RANGE_DB = 35
_UNUSED = "#8a939d"


def event_figure(event: Event, block: Block, geometry: Geometry, names: Array) -> Figure:
    """A lane for each sensor, the nearest on top. Time counts from when the fix has it arrive."""
    expected, travel = event.arrivals(geometry), geometry.travel(event.place)
    shown = np.sort(np.lexsort((travel, ~event.heard))[:_MOST_SENSORS])
    shown = shown[np.argsort(travel[shown], kind="stable")]
    frame = frame_size(block.rate, None)
    length = max(event.duration, 10 * geometry.tolerance, frame / block.rate)
    before, after = 0.4 * length, 1.4 * length
    brief = event.timing == "onset" or event.duration * block.rate < 3 * frame
    figure, (axes,) = new_figure(8, 0.8 + 0.42 * len(shown))
    for lane, sensor in enumerate(shown):
        # Whole samples after the block's own beginning, with a frame to spare at each end.
        first = round((expected[sensor] - before) * block.rate) - frame
        begin = block.begin + first / block.rate
        own = [clip for clip in block.clips if clip.sensor == block.sensors[sensor]]
        end = begin + before + after + 2 * frame / block.rate
        samples = evolve(block, clips=own, begin=begin, end=end).read([])[0]
        times = ((first + np.arange(len(samples))) / block.rate - expected[sensor]) * 1000
        colour = INK if event.heard[sensor] else _UNUSED
        if brief:
            _draw_waveform(axes, -lane, times, _in_band(samples, event.band, block.rate), colour)
        else:
            _draw_spectrogram(axes, -lane, times, samples, np.divide(event.band, block.rate), frame)
        if event.heard[sensor]:
            pick = (event.toa[sensor] - expected[sensor]) * 1000
            axes.vlines(pick, -lane - 0.48, -lane + 0.48, PALETTE[1], lw=1.6, label="pick")
    axes.axvline(0, color=PALETTE[0], lw=0.8, ls="--", label="arrival by the fix")
    labels = [
        f"{literal(names[block.sensors[at]])[:28]}, {travel[at] * geometry.speed:,.4g} m"
        + ("" if event.heard[at] else ", not used")
        for at in shown
    ]
    axes.set_yticks(-np.arange(len(shown)), labels)
    axes.set(xlim=(-before * 1000, after * 1000), ylim=(0.5 - len(shown), 0.5))
    axes.set_xlabel("milliseconds", fontsize=9)
    axes.grid(False)
    legend_below(figure)
    return figure


def map_figure(sensors: Array, places: Array, geodetic: bool) -> Figure:
    """Both are positions as the sensor table has them."""
    figure, (axes,) = new_figure(7, 5.5)
    across, up = (1, 0) if geodetic else (0, 1)
    axes.plot(sensors[:, across], sensors[:, up], "^", color=INK, label="sensor")
    axes.plot(places[:, across], places[:, up], "o", color=PALETTE[0], alpha=0.5, label="event")
    axes.set_aspect(1 / np.cos(np.radians(sensors[0, 0])) if geodetic else 1, "datalim")
    axes.set(
        xlabel="longitude" if geodetic else "x (m)", ylabel="latitude" if geodetic else "y (m)"
    )
    axes.ticklabel_format(useOffset=False, style="plain")
    legend_below(figure)
    return figure


def _in_band(samples: Array, band: tuple[float, float], rate: float) -> Array:
    """By a causal filter, so that nothing shows ahead of an onset."""
    edges = np.clip(band, rate / 2000, 0.49 * rate)
    return sosfilt(butter(2, edges, "bandpass", fs=rate, output="sos"), samples - samples[0])


def _draw_waveform(axes: Axes, lane: int, times: Array, samples: Array, colour: str) -> None:
    axes.plot(times, lane + 0.48 * samples / (np.abs(samples).max() or 1), color=colour, lw=0.6)


def _draw_spectrogram(
    axes: Axes, lane: int, times: Array, samples: Array, band: Array, size: int
) -> None:
    """`band` is in cycles a sample. Each lane is scaled to its own loudest cell."""
    hop = max(len(samples) // _COLUMNS, 1)
    low, high = np.rint(band * size).astype(int)
    spectra = transform(sliding_window_view(samples, size)[::hop])[:, max(low, 2) : high + 3]
    level = 10 * np.log10(power(spectra).T + 1e-30)
    top = max(level.max(), np.median(level) + _RANGE_DB / 2)
    extent = (
        times[size // 2],
        times[size // 2 + hop * (len(spectra) - 1)],
        lane - 0.46,
        lane + 0.46,
    )
    limits = {"vmin": max(top - _RANGE_DB, np.median(level)), "vmax": top}
    axes.imshow(level, "Greys", aspect="auto", origin="lower", extent=extent, **limits)
