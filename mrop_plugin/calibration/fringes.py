"""A fringe search: each antenna's gain against all the others', wherever it may lie.

The fit only goes downhill. It cannot reach a delay that turns the phase more than once across the
band, or a phase on the far side of the circle, and it would explain an antenna that gives only
noise by any absurd gain. So those are found first, by a Fourier transform over frequency.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from mrop_plugin.calibration.coverage import AntennaCoverage
from mrop_plugin.calibration.misfit import Spectra
from mrop_plugin.core.gains import NO_DATA, NO_SIGNAL, SOLVED, Gains
from mrop_plugin.core.noise import robust_scatter

# Delays are tried this many times more finely than the band resolves them.
_OVERSAMPLING = 4
# A delay is moved if its fringes have this many times the power, and stand so many σ above noise.
_BETTER, _SIGNIFICANT = 1.5, 12.0
# Delays with over this part of the highest power are aliases. The smallest of them is taken, unless
# another gives the usual amplitude to within the second, and it does not to twice that.
_ALIASED, _USUAL = 0.8, 0.15
# Narrow bins keep about this much of a fringe's power at delays where the usual one keeps none.
_LEAST_KEPT = 0.15
# A phase is moved if it is out by this many radians, and its signal to noise is over the second.
_FAR, _CLEAR = 1.2, 4.0
# An antenna is silent if its power, over the median antenna's, is under the first or within 3σ of
# nothing. That is judged only where σ is under the second, so no amplitude over a quarter is lost.
_SILENT, _JUDGED = 0.01, 0.02
# The noise's variance is known only to this part, however many solutions are taken together.
_DOUBT = 0.3
# An antenna that is silent for this part of a night is taken to be so throughout.
_MOSTLY = 0.8
# So is one that has under this part of the median amplitude all night. It adds next to nothing, and
# a delay that the bins wash out would look the same, though it needs quite other gains.
_FAINTEST = 0.25
# An amplitude is moved if its logarithm is out by both so much, and so many times the scatter of
# the antennas'. The outer antennas of a resolved source are out too, but they scatter widely.
_OUT, _OF_SCATTER = 0.25, 4.0
# A high one must be out by this much more. A model that a weak antenna has blurred makes that
# antenna's neighbours look strong.
_STRONG = 0.6
# An antenna is weak if its amplitude is under this part of the median.
_WEAK = 0.5


@dataclass(frozen=True, eq=False)
class Searched:
    """The outcome of a fringe search.

    `gains` are those that were searched from, unless any has `moved`. `weak` names antennas.
    """

    gains: Gains
    moved: bool
    weak: list[str]


def search(
    spectra: Spectra,
    gains: Gains,
    coverage: AntennaCoverage,
    nights: Sequence[slice],
    amplitudes: bool,
) -> Searched:
    """From `gains`, whose `amplitudes` may or may not be moved too."""
    logs, flags, weak = gains.logs.copy(), gains.flags.copy(), set[str]()
    for night in nights:
        live = np.flatnonzero(spectra.powers[night].any(axis=0)).tolist()
        tracks = {
            number: _Track(spectra, coverage, night, number, logs[night, number]) for number in live
        }
        if not (usual := _median_amplitude(tracks.values())):
            continue
        for track in tracks.values():
            track.find_delay(usual)
        usual = _median_amplitude(tracks.values())
        for antenna, track in tracks.items():
            track.find_silence(usual)
            track.find_phases()
            marks = flags[night, antenna]
            marks[marks != NO_DATA] = np.where(track.silent, NO_SIGNAL, SOLVED)[marks != NO_DATA]
        heard = {antenna: track for antenna, track in tracks.items() if not track.silent.all()}
        weak |= {
            gains.antennas[n] for n, track in heard.items() if track.amplitude(3) < _WEAK * usual
        }
        if amplitudes and heard:
            _move_amplitudes(list(heard.values()))
    moved = not (np.array_equal(logs, gains.logs) and np.array_equal(flags, gains.flags))
    return Searched(replace(gains, logs=logs, flags=flags), moved, sorted(weak))


def _median_amplitude(tracks: Iterable["_Track"]) -> float:
    return float(np.median([track.amplitude() for track in tracks] or 0))


def _move_amplitudes(tracks: Sequence["_Track"]) -> None:
    """Those that are far from their gains'. A fit would share that out among their neighbours."""
    ratios = [[track.amplitude(margin) for margin in (-3, 0, 3)] for track in tracks]
    low, found, high = np.log(np.maximum(ratios, 1e-9)).T - [
        track.log_amplitude for track in tracks
    ]
    middle = np.median(found)
    limit = max(_OUT, _OF_SCATTER * robust_scatter(found - middle))
    for number in np.flatnonzero(
        (high < middle - limit) | (low > middle + limit + _STRONG)
    ).tolist():
        tracks[number].logs[:, 0] += max(found[number] - middle, math.log(_SILENT) / 2)


class _Track:
    """The fringe search of one antenna through one night.

    It changes its (solution, 2) `logs` in place.

    Its other arrays are (solution,), and slopes are as in `Gains.logs`.
    """

    def __init__(
        self,
        spectra: Spectra,
        coverage: AntennaCoverage,
        night: slice,
        antenna: int,
        logs: np.ndarray,
    ) -> None:
        self._cross, self._offsets = spectra.cross[night, antenna], spectra.offsets
        self._powers, self.logs = spectra.powers[night, antenna], logs
        self.silent = np.zeros(len(logs), bool)
        self._variances = spectra.noises[antenna] * self._powers
        place = night.start, antenna
        self._band, self._bin = coverage.band_widths[place], coverage.bin_widths[place]
        self._has_slopes, self._delay_moved = coverage.has_slopes[place], False
        turned = self._cross * np.exp(-1j * np.outer(logs[:, 1].imag, self._offsets))
        #: Each is the antenna's amplitude and the error of its phase, times its power.
        self._fringes = turned.sum(axis=1)

    @property
    def log_amplitude(self) -> float:
        """That of its gains."""
        return float(np.average(self.logs[:, 0].real, weights=self._powers))

    @property
    def _slope(self) -> np.ndarray:
        return np.average(self.logs[:, 1].imag, weights=self._powers)

    def amplitude(self, margin: float = 0.0) -> float:
        """What its data show where it is not silent, less noise, and raised by a `margin` of σ."""
        heard = ~self.silent
        power = np.sum((abs(self._fringes) ** 2 - self._variances)[heard])
        variances = self._variances[heard]
        power += margin * (np.linalg.norm(variances) + _DOUBT * variances.sum())
        expected = np.sum(self._powers[heard] ** 2) * self._kept(self._slope) ** 2
        return math.sqrt(max(power, 0) / expected) if expected else 0.0

    def find_delay(self, usual: float) -> None:
        """Take the one delay that suits the whole night, if it is far better than its own."""
        if not self._has_slopes or len(self._offsets) < 3:
            return
        most, step = np.pi / np.diff(self._offsets).min(), 2 * np.pi / np.ptp(self._offsets)
        most = min(most, step * len(self._offsets))
        slopes = np.arange(-most, most, step / _OVERSAMPLING)
        fringes = self._cross @ np.exp(-1j * np.outer(self._offsets, slopes))
        noise, kept = self._variances.sum(), self._kept(slopes)
        powers = np.sum(abs(fringes) ** 2, axis=0) - noise
        peaks = np.flatnonzero((powers >= np.roll(powers, 1)) & (powers >= np.roll(powers, -1)))
        if not len(peaks := peaks[powers[peaks] > 0]):
            return
        highest = peaks[powers[peaks] > _ALIASED * powers.max()]
        best = highest[np.argmin(abs(slopes[highest]))]
        # A large delay loses power within each bin, so the true one may not be the highest.
        aliases = peaks[powers[peaks] / kept[peaks] > _ALIASED * powers[best] / kept[best]]
        off = abs(np.sqrt(powers.clip(0) / np.sum(self._powers**2)) / kept / usual - 1)
        if off[best] > 2 * _USUAL and off[aliases].min() < _USUAL:
            best = aliases[np.argmin(off[aliases])]
        now = np.sum(abs(self._fringes) ** 2) - noise
        clear = powers[best] - now > _SIGNIFICANT * np.linalg.norm(self._variances)
        if (
            clear
            and powers[best] > _BETTER * now
            and abs(slopes[best] - self._slope) * self._band > np.pi
        ):
            self.logs[:, 1].imag, self._fringes = slopes[best], fringes[:, best]
            self._delay_moved = True

    def find_silence(self, usual: float) -> None:
        """Mark where its data hold nothing of the sky, taking enough solutions together."""
        expected, live = (usual * self._powers) ** 2, self._powers > 0
        each = np.median(self._variances[live] / expected[live])
        length = min(math.ceil((2 * each / _JUDGED) ** 2), 2 * len(live)) | 1
        found, variances, squares, expected = (
            uniform_filter1d(series, length, mode="constant")
            for series in (
                abs(self._fringes) ** 2 - self._variances,
                self._variances,
                self._variances**2,
                expected,
            )
        )
        error = np.sqrt(np.maximum(squares, 0) / length)
        judged = (error < _JUDGED * expected) & (variances < _DOUBT * expected)
        silent = judged & (found < np.maximum(_SILENT * expected, 3 * error))
        faint = self.amplitude(margin=3) * self._kept(self._slope) < _FAINTEST * usual
        self.silent = silent | (silent[live].mean() > _MOSTLY) | faint

    def find_phases(self) -> None:
        """Move them all if any is surely far out."""
        clear = ~self.silent & (abs(self._fringes) ** 2 > _CLEAR**2 * self._variances)
        turns = np.angle(self._fringes)
        if clear.any() and (self._delay_moved or (abs(turns[clear]) > _FAR).any()):
            phases, places = self.logs[:, 0].imag, np.flatnonzero(clear)
            found = np.unwrap((phases + turns)[places])
            found -= 2 * np.pi * np.round(np.mean(found - phases[places]) / (2 * np.pi))
            phases[:] = np.interp(np.arange(len(phases)), places, found)

    def _kept(self, slopes: np.ndarray) -> np.ndarray:
        """The part of a fringe's power that is left when each bin is averaged."""
        return np.maximum(np.sinc(slopes * self._bin / (2 * np.pi)) ** 2, _LEAST_KEPT)
