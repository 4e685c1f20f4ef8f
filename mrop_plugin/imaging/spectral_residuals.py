"""Peaks that the bands' residuals have and their mean lacks, and what has left each there.

A spectrum that is only too curved for the sky's terms leaves a residual that is smooth across the
bands. A spectral line leaves one that a band or two of its own would take.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mrop_plugin.core.noise import deepest_error, robust_rms
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.runtime.disk_cache import DiskCache

# A source stands so many times further out than the residual goes the other way. The sidelobes of
# one outside the image do not, nor does interference.
_LOPSIDED = 1.5
# Each explanation gets at most so many numbers to fit.
_EXTRA = 2
# A line must leave under this part of the χ² that more terms would, and less by the second.
_BETTER, _SURE = 0.5, 9.0


def of_the_spectra(
    bands: Sequence[BandResult], overall: BandResult, terms: int, disk_cache: DiskCache, cube: bool
) -> list[str]:
    """For `bands` that were solved as one sky with that many `terms`, perhaps for a `cube`."""
    live = {
        n: band
        for n, band in enumerate(disk_cache.in_turn(bands))
        if band.expected_rms_jy and band.psf.any()
    }
    lines, curved = dict[int, str](), list[tuple[float, str]]()
    each = disk_cache.in_turn(live.values())
    for y, x in dict.fromkeys(place for band in each for place in _peak(band, overall)):
        values = np.array(
            [band.residual[y, x] for band in live.values() if band.residual is not None]
        )
        height = float(abs(values).max())
        where = f"{height:.3g} Jy/beam at pixel x = {x}, y = {y} (from 0)"
        if (place := _band_of_a_line([*live.values()], values, terms)) is None:
            curved.append((height, where))
        else:
            lines.setdefault([*live][place], where)
    for_a_line = "it is in the cube" if cube else "use --terms 0"
    for_a_curve = (
        "A higher --continuum may help."
        if cube
        else "--terms 0 would solve each band alone. More --terms help only a spectrum that is "
        "near a power law."
    )
    warnings = [
        f"Band {number}: The residual has {where}, which no smooth spectrum can take. If it is a "
        f"spectral line, {for_a_line}. If not, it is interference or an error of the bandpass."
        for number, where in sorted(lines.items())
    ]
    return warnings + [
        f"A spectrum is too steep or too curved for the sky's {terms} term(s), and leaves up to "
        f"{where} in the bands' residuals, with its sidelobes. {for_a_curve}"
        for _, where in sorted(curved)[-1:]
    ]


def _peak(band: BandResult, overall: BandResult) -> Iterator[tuple[int, int]]:
    """Its y and x, if errors of calibration would not reach so high."""
    if band.residual is None or overall.residual is None or not overall.expected_rms_jy:
        return
    apart, noise = band.residual - overall.residual, band.expected_rms_jy
    level = noise * max(1, robust_rms(overall.residual) / overall.expected_rms_jy)
    other_way, peak = sorted((float(apart.max()), -float(apart.min())))
    if peak > max(deepest_error(level, noise, overall.peak_jy), _LOPSIDED * other_way):
        yield divmod(int(abs(apart).argmax()), apart.shape[1])


def _band_of_a_line(bands: Sequence[BandResult], values: np.ndarray, terms: int) -> int | None:
    """The place of the band that holds one, in a pixel whose residuals are `values`."""
    if (extra := min(_EXTRA, len(bands) - terms - 1)) < 1:
        return None
    noises = np.array([band.expected_rms_jy for band in bands])
    logs = np.log([band.weighted_frequency_hz for band in bands])
    powers = np.vander((logs - logs.mean()) / np.ptp(logs), terms + extra, increasing=True)

    def fitted(columns: np.ndarray) -> tuple[float, np.ndarray]:
        """The χ² that those (band, n) columns leave, and their n factors."""
        factors = np.linalg.lstsq(columns / noises[:, None], values / noises)[0]
        return float(np.sum(((values - columns @ factors) / noises) ** 2)), factors

    alone = np.eye(len(bands))
    lines = [
        fitted(np.hstack([powers[:, :terms], alone[:, first : first + extra]]))
        for first in range(len(bands) - extra + 1)
    ]
    first, smooth = int(np.argmin([line[0] for line in lines])), fitted(powers)[0]
    if lines[first][0] > min(_BETTER * smooth, smooth - _SURE):
        return None
    return first + int(abs(lines[first][1][terms:]).argmax())
