"""How far one sky is from the data, as a function of the gains: all bands of all archives.

It is the sum that imaging lowers, with the same weights. An eighth of the measurements are *held
out* of it, to judge the gains by.
"""

from collections.abc import Callable, Container, Sequence
from copy import copy
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.calibration.predicted import PredictedChunk
from mrop_plugin.calibration.skies import Skies
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.jit import njit
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.imaging.archive_band import ArchiveBand
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.operators.band import BandOperator
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.threads import threaded_map
from mrop_plugin.sensing.streams import word

#: One measurement in so many is held out.
HELD_OUT = 8

# Neighbours on one baseline share the model's errors, so they would vouch for gains that took
# those in. They are held out together, in stretches of about so many intervals.
_STRETCH, _FEWEST_STRETCHES = 2, 1000
# `Spectra` have at most so many frequencies, and fewer where they would hold more values in all.
_MOST_FREQUENCIES, _MOST_VALUES = 128, 2**22


@dataclass(frozen=True, eq=False)
class Trial:
    """The misfit that some trial gains leave in the data, and its gradient."""

    gains: Gains
    pull: np.ndarray  # minus half the gradient of `fitted`, shaped as `Gains.logs`
    fitted: float
    held_out: float
    noises: list[float]  # for each band: the variance left in a visibility of unit weight


@dataclass(frozen=True, eq=False)
class Curvature:
    """The misfit's curvature in each gain, and the variance of its gradient.

    Each array is (solution, antenna, 2), for the fitted measurements.
    """

    diagonal: np.ndarray  # half that of the Hessian
    errors: np.ndarray  # twice the variance of `Trial.pull`, from all that is left in the data
    thermal: np.ndarray  # the same from their noise alone


@dataclass(frozen=True, eq=False)
class Spectra:
    """Each antenna's data times the conjugate of their model, summed over its baselines.

    That model has the other antenna's whole gain, and of its own only the phase at ν₀.
    """

    cross: np.ndarray  # (solution, antenna, frequency)
    offsets: np.ndarray  # (frequency,) as `Gains.offsets`, rising
    powers: np.ndarray  # (solution, antenna) the sum of `cross`, if the data were that model
    noises: np.ndarray  # (antenna,) the variance of that sum, over the power


@dataclass(frozen=True, eq=False)
class _Band:
    """A band of an archive, with the operator that holds its predicted visibilities."""

    opened: OpenBand
    operator: BandOperator  # whose chunks are `PredictedChunk`s


class Misfit:
    """The weighted squared difference between data and model, as a function of the gains.

    The `skies` add up to the model, and the gains have the antennas of `like`.

    The gains that it tries are the first sky's. The skies' visibilities wait on the `disk_cache`.
    """

    def __init__(
        self,
        problem: JointBands,
        bands: Sequence[ArchiveBand],
        skies: Skies,
        like: Gains,
        disk_cache: DiskCache,
    ) -> None:
        self._shares, self._width, self._disk_cache = problem.shares, problem.width, disk_cache
        self._passband = problem.passband

        def predicted(band: ArchiveBand) -> _Band:
            make = partial(
                PredictedChunk.of,
                skies=skies(band),
                partitions=band.data.partitions,
                antennas=antenna_places(band.data, like),
                disk_cache=disk_cache,
            )
            operator = band.operator.of_plane(band.data).on_visibilities(with_gains=False)
            return _Band(band.data, operator.holding(make))

        self._bands = list(threaded_map(predicted, bands, self._width))

    def solving(self, number: int, gains: Sequence[Gains]) -> "Misfit":
        """For the sky of that `number`, while each of the others has its own `gains`."""
        turned = self._releasing(lambda chunk: chunk.solving(number, gains))
        other = copy(self)
        other._bands = list(
            threaded_map(
                lambda band: _Band(band.opened, band.operator.holding(turned)),
                self._bands,
                self._width,
            )
        )
        return other

    def of(self, gains: Gains) -> Trial:
        def compare(band: _Band) -> tuple[np.ndarray, np.ndarray]:
            return self._compare(
                band, gains, lambda chunk, left: chunk.sum(lambda p: p.pull(gains, left))
            )

        pulls, powers = zip(*threaded_map(compare, self._bands, self._width), strict=True)
        units = [band.opened.summary.layout.window_power for band in self._bands]
        # The held-out measurements also show the gains' own errors, which the fitted ones hide.
        noises = (np.maximum(np.sum(powers, 1), HELD_OUT * np.array(powers)[:, 1]) / units).tolist()
        fitted, held_out = np.dot(self._shares, powers).tolist()
        return Trial(gains, weighted_sum(self._shares, pulls), fitted, held_out, noises)

    def spectra(self, trial: Trial, curvature: Curvature) -> Spectra:
        gains = trial.gains
        count = min(_MOST_FREQUENCIES, 1 + _MOST_VALUES // gains.flags.size)
        centres = self._passband.binned(count).frequencies

        def sums(band: _Band) -> np.ndarray:
            def back(chunk: Any, left: np.ndarray) -> np.ndarray:
                data = left / (1 - 1 / HELD_OUT) + chunk.sum(lambda p: p.measurements(gains))
                return chunk.sum(lambda points: points.spectra(gains, data, centres))

            return self._compare(band, gains, back)[0]

        total = weighted_sum(self._shares, threaded_map(sums, self._bands, self._width))
        errors, diagonal = (
            array[..., 0].sum(axis=0) for array in (curvature.errors, curvature.diagonal)
        )
        noises = np.full(len(errors), errors.sum() / diagonal.sum())
        np.divide(errors, diagonal, out=noises, where=diagonal > 0)
        noises /= 1 - 1 / HELD_OUT
        return Spectra(total[..., :-1], gains.offsets(centres), total[..., -1].real, noises)

    def curvature(self, trial: Trial, archives: Container[Contents] | None = None) -> Curvature:
        """Of all the data, or of those of some `archives`."""
        gains = trial.gains
        chosen = [
            n
            for n, band in enumerate(self._bands)
            if archives is None or band.opened.contents in archives
        ]

        def terms(number: int) -> np.ndarray:
            band, share, left = self._bands[number], self._shares[number], trial.noises[number]
            model, record = band.opened.model, band.opened.record
            folded = np.float32(model.folded_power() if model.stores == "projections" else 0)

            def of(chunk: Any) -> np.ndarray:
                noises = chunk.bins.powers + folded
                return chunk.sum(lambda points: points.curvature(gains, noises))

            diagonal, noise = band.operator.total(self._releasing(of))
            thermal = min(record.noise**2, left) if record.noise_measured else left
            return share * np.stack([diagonal, share * left * noise, share * thermal * noise])

        total = sum(threaded_map(terms, chosen, self._width))
        return Curvature(*(1 - 1 / HELD_OUT) * np.asarray(total))

    def _compare(self, band: _Band, gains: Gains, back: Callable[..., Any]) -> tuple[Any, Any]:
        """What `back` makes of the fitted measurements' residuals, and `_hold_out`'s powers."""
        number, stretch = np.uint64(band.opened.number), _stretch(band.opened, gains)
        return band.operator.compare(
            self._releasing(lambda chunk: chunk.modelled(gains)),
            self._releasing(back),
            lambda left, index: _hold_out(left, index, stretch, number),
        )

    def _releasing(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function` of a chunk, after which that takes no memory if it is in the disk cache."""
        disk_cache = self._disk_cache

        def released(*arguments: Any) -> Any:
            result = function(*arguments)
            disk_cache.release()
            return result

        return released


def antenna_places(band: OpenBand, gains: Gains) -> np.ndarray:
    """Of the band's antennas among the gains'. One with no data may be given any."""
    places = {name: place for place, name in enumerate(gains.antennas)}
    return np.array([places.get(name, 0) for name in band.contents.metadata.observation.antennas])


def _stretch(band: OpenBand, gains: Gains) -> int:
    """Bins that are kept lie by baseline. A projection has none of its own."""
    layout = band.summary.layout
    if not band.model.keeps_bins():
        return 1
    solutions = 1 + int(np.ptp(gains.nearest(band.summary.cadence.times)))
    wanted = _STRETCH * layout.windows // (layout.baselines * solutions)
    return max(1, min(wanted, layout.windows // _FEWEST_STRETCHES))


@njit(cache=True, nogil=True)
def _hold_out(left: np.ndarray, index: np.ndarray, stretch: int, key: np.uint64) -> np.ndarray:
    """The powers of the fitted and the held-out values of `left`. The second are then set to 0."""
    powers = np.zeros(2)
    first, held = -stretch, 0
    for i, place in enumerate(index):
        if place >= 0:
            if not first <= place < first + stretch:
                first = place - place % stretch
                held = int(word(key, place // stretch) % np.uint64(HELD_OUT) == 0)
            powers[held] += left[i].real ** 2 + left[i].imag ** 2
            left[i] *= 1 - held
    return powers
