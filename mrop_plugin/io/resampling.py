"""Reading visibilities on channels that are fixed in another frame, such as the LSRK.

The Doppler shift changes with time, so each row is interpolated. The new channels are whole
multiples of their width, so that those of any two nights coincide.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from mrop_plugin.core.doppler import Doppler
from mrop_plugin.core.jit import njit
from mrop_plugin.io.protocol import PlaneRows, WindowReader

# A new channel draws on so many old ones on each side, by Lanczos's kernel.
_REACH = 3


def new_width(frequencies: np.ndarray) -> float:
    """Hz: their spacing to three figures, which the Doppler tracking of two nights seldom parts."""
    return float(f"{np.median(abs(np.diff(frequencies))):.3g}")


def new_channels(chosen: np.ndarray, width: float, factors: np.ndarray) -> np.ndarray:
    """Those that lie on a `chosen` old one, at some time that has those Doppler `factors`."""
    first, last = (
        np.rint(chosen * f / width).astype(np.int64) for f in (factors.min(), factors.max())
    )
    numbers = np.arange(first.min(), last.max() + 1)
    # The two widths differ a little, so one step in some hundreds is of two channels.
    ends = np.r_[np.maximum(last[:-1], (first[1:] - 1) * (np.diff(chosen) < 1.5 * width)), last[-1]]
    return width * numbers[numbers <= ends[np.searchsorted(first, numbers, "right") - 1]]


@dataclass(frozen=True, eq=False)
class Resampled:
    """A `WindowReader` with the channels at `frequencies` in the frame that `doppler` wants.

    Its `window` has all the old channels, so a new one owes nothing to the selection.
    """

    window: WindowReader
    frequencies: np.ndarray
    doppler: Doppler

    @property
    def path(self) -> Path:
        return self.window.path

    def rows_at_times(self) -> tuple[np.ndarray, np.ndarray]:
        return self.window.rows_at_times()

    def between(self, first: float, last: float) -> "Resampled | None":
        window = self.window.between(first, last)
        return replace(self, window=window) if window else None

    def within(self, low: float, high: float) -> "Resampled | None":
        frequencies = self.frequencies[(low <= self.frequencies) & (self.frequencies <= high)]
        return replace(self, frequencies=frequencies) if len(frequencies) else None

    def some_uvw(self, count: int) -> np.ndarray:
        return self.window.some_uvw(count)

    def read(self, stokes: str, with_data: bool, keep_zeros: bool) -> dict[str, PlaneRows]:
        times, stored = np.unique(self.rows_at_times()[0]), self.window.frequencies
        factors = self.doppler.factors(times)
        ends = self.frequencies[0] / factors.max(), self.frequencies[-1] / factors.min()
        first, last = (np.searchsorted(stored, ends) + np.array([-_REACH, _REACH])).clip(
            0, len(stored) - 1
        )
        window = self.window.within(stored[first], stored[last])
        assert window is not None
        wanted = self.frequencies / factors[:, None]
        # The first and the last channel reach half a channel outwards.
        edges = 1.5 * stored[[0, -1]] - 0.5 * stored[[1, -2]]
        places = np.interp(wanted, stored, np.arange(len(stored))) - first
        taps = _lanczos(places)
        places[(wanted < edges[0]) | (wanted > edges[1])] = -1

        def resampled(read: PlaneRows) -> PlaneRows:
            rows, moment = read.rows, np.searchsorted(times, read.rows.time)
            arrays = [each for each in (rows.visibilities, rows.differences) if each is not None]
            values = np.array(arrays, np.complex64).reshape(len(arrays), *rows.weights.shape)
            weights, values = _interpolate(rows.weights, values, moment, places, taps)
            visibilities, differences = (*values, None, None)[:2]
            # A baseline keeps its length in wavelengths.
            uvw = rows.uvw / factors[moment, None]
            new: dict[str, Any] = {
                "weights": weights,
                "visibilities": visibilities,
                "differences": differences,
            }
            return replace(read, rows=replace(rows, uvw=uvw, frequencies=self.frequencies, **new))

        return {
            name: resampled(read)
            for name, read in window.read(stokes, with_data, keep_zeros).items()
        }


def _lanczos(places: np.ndarray) -> np.ndarray:
    """(time, channel, tap), from the tap `_REACH` − 1 below the place's own channel."""
    offsets = (places % 1)[..., None] - np.arange(1 - _REACH, 1 + _REACH)
    taps = np.sinc(offsets) * np.sinc(offsets / _REACH)
    return (taps / taps.sum(axis=-1, keepdims=True)).astype(np.float32)


@njit(cache=True, nogil=True)
def _interpolate(
    weights: np.ndarray,  # (row, old channel)
    values: np.ndarray,  # (array, row, old channel)
    moments: np.ndarray,  # (row,) places in the next two
    places: np.ndarray,  # (time, new channel) among the old ones, or −1
    taps: np.ndarray,  # (time, new channel, tap)
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolates straight near a flag, and beside one takes the nearest channel.

    A new weight is that of the old channels around it. The kernel smooths the noise a little, but
    neighbours then share it, and a sum over channels keeps the noise that the weights state.
    """
    (rows, count), channels = weights.shape, places.shape[1]
    new_weights = np.zeros((rows, channels), np.float32)
    new = np.zeros((len(values), rows, channels), np.complex64)
    for row in range(rows):
        old, moment = weights[row], moments[row]
        for channel in range(channels):
            place = places[moment, channel]
            if place < 0 or place > count - 1:
                continue
            below = int(place)
            above, part, start = min(below + 1, count - 1), place - below, below + 1 - _REACH
            if old[below] <= 0 and part >= 0.5:
                below = above
            elif old[above] <= 0 and part < 0.5:
                above = below
            if old[below] <= 0 or old[above] <= 0:
                continue
            new_weights[row, channel] = 1 / ((1 - part) / old[below] + part / old[above])
            whole = start >= 0 and start + 2 * _REACH <= count
            for tap in range(2 * _REACH * whole):
                whole &= old[start + tap] > 0
            for n in range(len(values)):
                total = (1 - part) * values[n, row, below] + part * values[n, row, above]
                if whole:
                    total = 0j
                    for tap in range(2 * _REACH):
                        total += taps[moment, channel, tap] * values[n, row, start + tap]
                new[n, row, channel] = total
    return new_weights, new
