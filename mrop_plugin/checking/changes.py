"""Searching a series of images, along frequency or time, for a source that comes and goes.

The images are of what the archive has dropped, so the steady sky is not in them. But errors of the
gains that change within a bin are, near the bright sources.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrop_plugin.checking.coarse import Coarse
from mrop_plugin.checking.peaks import Errors, Peak, peaks, rms_of, threshold
from mrop_plugin.core.noise import robust_scatter

# What is dropped has less noise than the set. It is taken to have at least this part, since a loss
# far under the set's own noise is none.
_OF_THERMAL = 0.5
# Where the other images show errors at a peak's place, it must be so many times their rms. They
# show errors if their scatter is over the noise by the second number over the root of their count.
_OVER_ERRORS, _EVIDENT = 5.0, 3.5
# With fewer other images than this, nothing shows the errors, and they may be this part of a flux.
_FEWEST_OTHERS, _UNSEEN_ERRORS = 3, 0.1
_IMAGES_FOR_NOISE, _TINY = 16, 1e-30


@dataclass(frozen=True)
class Change:
    """A peak of `flux` Jy/beam in the mean of the images from the `first` to the `last`."""

    peak: Peak
    flux: float
    significance: float
    first: float  # Hz, or MS seconds
    last: float


@dataclass(frozen=True, eq=False)
class Series:
    """What a search found. The arrays are (image,), and `shown` is the one with the top peak."""

    changes: list[Change]
    places: np.ndarray  # Hz, or MS seconds
    highest: np.ndarray  # each one's peak, in σ
    noises: np.ndarray  # Jy/beam
    sigmas: float  # the threshold
    shown: np.ndarray  # [y, x] in σ
    errors: float  # Jy/beam: the highest peak that was taken for an error of calibration

    def above(self, factor: float) -> "Series":
        """With a threshold that is higher by that `factor`."""
        sigmas = factor * self.sigmas
        changes = [change for change in self.changes if change.significance > sigmas]
        return replace(self, changes=changes, sigmas=sigmas)

    def __add__(self, other: "Series") -> "Series":
        joined = {
            n: np.r_[getattr(self, n), getattr(other, n)] for n in ("places", "highest", "noises")
        }
        best = max(self, other, key=lambda series: (bool(series.changes), abs(series.shown).max()))
        errors = max(self.errors, other.errors)
        return replace(best, changes=self.changes + other.changes, errors=errors, **joined)

    @property
    def limit(self) -> float:
        """Jy/beam, in a typical image."""
        return self.sigmas * float(np.median(self.noises))


@dataclass(frozen=True)
class Search:
    """How to search images that are made as `coarse` says."""

    coarse: Coarse
    count: int  # of the images in all
    antennas: int
    errors: Errors
    thermal: bool  # whether the weights are known to be 1/σ²

    def of(self, sums: Any, weights: np.ndarray, places: np.ndarray) -> Series | None:
        """`sums` (image, y, x) are not yet divided by their `weights`. None if all are blank."""
        if not (live := np.flatnonzero(weights > 0)).size:
            return None
        images, weights, places = [sums[n] for n in live], weights[live], places[live]
        usual = float(np.median(np.divide(list(map(rms_of, images)), np.sqrt(weights))))
        usual = max(usual, _OF_THERMAL * math.sqrt(0.5) * self.thermal, _TINY)
        sigmas = threshold(3 * self.count * self.coarse.grid.pixels)
        highest = np.array([abs(image).max() for image in images]) / (usual * np.sqrt(weights))
        found, shown = (
            list[Change](),
            images[top := int(highest.argmax())] / (usual * weights[top] ** 0.5),
        )
        errors = 0.0
        for span, image in _runs(images):
            noise = usual * math.sqrt(weight := float(weights[span].sum()))
            for peak in peaks(image, self.coarse, sigmas, noise, self.antennas):
                others = np.r_[: max(span.start - 1, 0), span.stop + 1 : len(live)]
                margin = abs(peak.height) / (sigmas * noise)
                if self._is_real(
                    peak, peak.height / weight, margin, images, weights, others, usual
                ):
                    ends = places[span][[0, -1]].tolist()
                    change = Change(peak, peak.height / weight, abs(peak.height) / noise, *ends)
                    if all(change.significance > other.significance for other in found):
                        shown = image / noise
                    found.append(change)
                    break
                errors = max(errors, abs(peak.height) / weight)
        return Series(found, places, highest, usual / np.sqrt(weights), sigmas, shown, errors)

    def _is_real(
        self,
        peak: Peak,
        flux: float,
        margin: float,
        images: list[np.ndarray],
        weights: np.ndarray,
        others: np.ndarray,
        usual: float,
    ) -> bool:
        """`margin` is its height over the threshold; `usual` is the noise at a weight of 1."""
        few = len(others) < _FEWEST_OTHERS
        allowed = replace(self.errors, tolerance=max(self.errors.tolerance, _UNSEEN_ERRORS * few))
        if allowed.explain(peak, flux, margin, usual * math.sqrt(2) * self.thermal):
            return False
        if few:
            return True
        # Averaging drops more of the noise towards the edges.
        reach = len(images[0]) // 8
        box = tuple(
            slice(max(at - reach, 0), at + reach, 1 + reach // 16) for at in (peak.y, peak.x)
        )
        some = others[:: 1 + len(others) // _IMAGES_FOR_NOISE]
        if margin * usual < robust_scatter(
            np.array([images[n][box] / weights[n] ** 0.5 for n in some])
        ):
            return False
        steps = round(self.coarse.beam) * np.arange(-1, 2)
        around = np.ix_(*((at + steps).clip(0, len(images[0]) - 1) for at in (peak.y, peak.x)))
        values = np.array([images[n][around] / weights[n] for n in others])
        values -= (level := np.median(values, axis=0))
        errors = max(robust_scatter(values), robust_scatter(values[:, 1, 1]))
        noise = usual / math.sqrt(np.median(weights[others]))
        evident = errors > noise * (1 + _EVIDENT / math.sqrt(len(others)))
        return not evident or abs(flux - level[1, 1]) > _OVER_ERRORS * errors


def _runs(images: list[np.ndarray]) -> Iterator[tuple[slice, np.ndarray]]:
    """Each image; then sums of 2, 4 and so on that overlap by half, up to a third of them all."""
    count, width = len(images), 1
    yield from ((slice(n, n + 1), image) for n, image in enumerate(images))
    while 6 * width <= count:
        halves, images = images, []
        for n in range(len(halves) - 1):
            total = halves[n] + halves[n + 1]
            images += [total] * (n % 2 == 0)
            yield slice(n * width, min((n + 2) * width, count)), total
        images += halves[-1:] * (len(halves) % 2)
        width *= 2
