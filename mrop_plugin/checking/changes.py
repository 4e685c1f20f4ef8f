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
from mrop_plugin.checking.peaks import Errors, Peak, peak_at, peaks, rms_of, threshold
from mrop_plugin.core.noise import limited_by_errors, robust_scatter

# What is dropped has less noise than the set. It is taken to have at least this part, since a loss
# far under the set's own noise is none.
_OF_THERMAL = 0.5
# Where the other images show errors at a peak's place, it must be so many times their rms. They
# show errors if their scatter is over the noise by the second number over the root of their count.
_OVER_ERRORS, _EVIDENT = 5.0, 3.5
# With fewer other images than this, nothing shows the errors, and they may be this part of a flux.
_FEWEST_OTHERS, _UNSEEN_ERRORS = 3, 0.1
# An rms is more than chance would give if it is this many times another.
_WARY = 1.2
# Errors of this part of the tolerance may show in no single image, and yet add up in a sum.
_HIDDEN = 0.15
# A slope counts from so many σ, and is a steady source's up to this spectral index.
_SIGNIFICANT_SLOPE, _STEEPEST = 4.0, 6.0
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


class _Images:
    """A series of dirty images, along frequency or time, with their noise.

    Weighted `sums` and their `weights`. `usual` is their noise where the weight is 1.
    """

    def __init__(self, sums: list[np.ndarray], weights: np.ndarray, thermal: bool) -> None:
        self.sums, self.weights = sums, weights
        usual = float(np.median(np.divide(list(map(rms_of, sums)), np.sqrt(weights))))
        self.usual = max(usual, _OF_THERMAL * math.sqrt(0.5) * thermal, _TINY)
        self.noises = self.usual * np.sqrt(weights)
        self.excess = self.usual * math.sqrt(2) * thermal  # over the set's own noise

    def noise_near(self, peak: Peak, others: np.ndarray) -> float:
        """As `usual`, but around the `peak` in some of the `others`."""
        reach = len(self.sums[0]) // 6
        box = tuple(
            slice(max(at - reach, 0), at + reach, 1 + reach // 16) for at in (peak.y, peak.x)
        )
        some = others[:: 1 + len(others) // _IMAGES_FOR_NOISE]
        return robust_scatter(np.array([self.sums[n][box] / self.weights[n] ** 0.5 for n in some]))

    def values_at(self, peak: Peak, others: np.ndarray, beam: int) -> tuple[float, float]:
        """Jy/beam: the median of the `others` there, and their scatter there or a `beam` away."""
        places = (
            (at + beam * np.arange(-1, 2)).clip(0, len(self.sums[0]) - 1) for at in (peak.y, peak.x)
        )
        around = np.ix_(*places)
        values = np.array([self.sums[n][around] / self.weights[n] for n in others])
        values -= (level := np.median(values, axis=0))
        return float(level[1, 1]), max(robust_scatter(values), robust_scatter(values[:, 1, 1]))


@dataclass(frozen=True)
class Search:
    """Searches a series of images, made as `coarse` says, for a line or a transient."""

    coarse: Coarse
    count: int  # of the images in all
    antennas: int
    errors: Errors
    thermal: bool  # whether the weights are known to be 1/σ²

    def of(self, sums: Any, weights: np.ndarray, places: np.ndarray) -> Series | None:
        """`sums` (image, y, x) are not yet divided by their `weights`. None if all are blank."""
        if not (live := np.flatnonzero(weights > 0)).size:
            return None
        images, places = _Images([sums[n] for n in live], weights[live], self.thermal), places[live]
        sigmas, noises = threshold(3 * self.count * self.coarse.grid.pixels), images.noises
        highest = np.array([abs(image).max() for image in images.sums]) / noises
        found, errors = list[Change](), list[Change]()
        shown = images.sums[top := int(highest.argmax())] / noises[top]
        for span, image in _runs(images.sums):
            noise = images.usual * math.sqrt(weight := float(images.weights[span].sum()))
            for peak in peaks(
                image, self.coarse, sigmas, noise, self.antennas, images.excess > _WARY
            ):
                ends = places[span][[0, -1]].tolist()
                change = Change(peak, peak.height / weight, abs(peak.height) / noise, *ends)
                if not self._is_real(change, sigmas, images, span, rms_of(image) / noise):
                    errors.append(change)
                    continue
                if all(change.significance > other.significance for other in found):
                    shown = image / noise
                found.append(change)
                break
        found = [c for c in found if not any(self._outdoes(error, c) for error in errors)]
        worst = max((abs(error.flux) for error in errors), default=0.0)
        return Series(found, places, highest, noises / images.weights, sigmas, shown, worst)

    def _outdoes(self, error: Change, change: Change) -> bool:
        """Whether an `error` within a beam shows that errors there can be as high."""
        apart = math.hypot(error.peak.y - change.peak.y, error.peak.x - change.peak.x)
        return apart <= self.coarse.beam and abs(error.flux) > abs(change.flux)

    def _is_real(
        self, change: Change, sigmas: float, images: _Images, span: slice, roughness: float
    ) -> bool:
        """`roughness` is the rms of its own image, which is of that `span`, over the usual."""
        peak, margin = change.peak, change.significance / sigmas
        others = np.r_[: max(span.start - 1, 0), span.stop + 1 : len(images.sums)]
        if len(others) < _FEWEST_OTHERS:
            unseen = replace(self.errors, tolerance=max(self.errors.tolerance, _UNSEEN_ERRORS))
            return not unseen.explain(peak, change.flux, margin, images.excess)
        # Averaging drops more of the noise towards the edges.
        if images.noise_near(peak, others) > _WARY * margin * images.usual:
            return False
        level, scatter = images.values_at(peak, others, round(self.coarse.beam))
        noise = images.usual / math.sqrt(np.median(images.weights[others]))
        evident = scatter > noise * (1 + _EVIDENT / math.sqrt(len(others)))
        if evident and abs(change.flux - level) < _OVER_ERRORS * scatter:
            return False
        # Only such errors as the data show are allowed for, so shallow absorption is found too.
        allowed = [self.errors] * bool(evident or limited_by_errors(images.excess, 1))
        # A rough image may have a failed antenna, or only the sidelobes of a true source.
        allowed += [replace(self.errors, beams=1)] * bool(limited_by_errors(roughness, 1))
        if span.stop - span.start > 1:
            allowed.append(replace(self.errors, tolerance=_HIDDEN * self.errors.tolerance))
        return not any(each.explain(peak, change.flux, margin, images.excess) for each in allowed)


def remove_slopes(
    sums: np.ndarray, weights: np.ndarray, frequencies: np.ndarray, errors: Errors
) -> None:
    """Take a straight spectrum out of each pixel of a band's (channel, y, x) `sums`.

    A narrow band's model is flat, so the slopes of bright sources are left over, and are no lines.
    But the fit would take in part of a line, so it is made only if such a slope is the highest.
    """
    if np.count_nonzero(weights) < _FEWEST_OTHERS:
        return
    offsets = frequencies / np.average(frequencies, weights=weights) - 1
    slopes = np.tensordot((offsets / (weights @ offsets**2)).astype(sums.dtype), sums, 1)
    if (top := abs(slopes).max()) > _SIGNIFICANT_SLOPE * rms_of(slopes) > 0:
        peak = peak_at(slopes, int(abs(slopes).argmax()), errors.coarse)
        if top < _STEEPEST * errors.steady(peak.east, peak.north, 1):
            # The fit takes more of the noise, and of a line, from the channels at the ends.
            left = 1 - weights / weights.sum()
            kept = (left - weights * offsets**2 / (weights @ offsets**2)) / left
            for image, factor, part in zip(sums, weights * offsets, kept.clip(0.1), strict=True):
                image -= float(factor) * slopes
                image /= math.sqrt(part)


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
