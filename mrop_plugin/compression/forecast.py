"""The bytes that rounded measurements will take. The sky decides that, so some data are tried."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property

import numpy as np

from mrop_plugin.archive.codecs.rounding import rounded
from mrop_plugin.compression.measuring import bins_operator
from mrop_plugin.compression.survey import Survey, SurveyedBand, all_bands
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.sensing.averaged import Averaged
from mrop_plugin.sensing.model import Model, SensingSettings

_MOST_DRAWN = 2**16


class Forecast:
    """Estimates the bytes that an archive's rounded measurements will take.

    Its bands are those of each plane in turn. The `trial` is made when a size is first needed.

    That gives all of the data or some, or else no planes at all.
    """

    def __init__(self, trial: Callable[[], list[Survey]], workers: Workers) -> None:
        self._trial, self._workers = trial, workers
        self._sky_power = cache(self._measure_sky_power)
        #: Whether some size was for a faint sky, since no data could be tried.
        self.guessed = False

    def bytes(self, number: int, model: Model, quantise: float) -> int:
        floats, layout = model.measurements * model.bytes_each, model.layout
        band = self._bands[number] if quantise and self._bands else None
        if not quantise or (band and not band.sure_noise):
            return floats
        self.guessed |= band is None
        if band and model.keeps_bins():
            middle = band.partitions[len(band.partitions) // 2]
            assert middle.means is not None
            deviations = band.deviations[middle.record.number].read()
            values = middle.means.read() / (band.sure_noise * 0.5**0.5 * deviations)
        else:
            # A projection is the sum of many bins, and so is Gaussian.
            sky, loudness = self._sky_power(band) if band else (0.0, 1.0)
            powers = layout.window_power + sky, layout.image_power * loudness
            lit = replace(layout, window_power=powers[0], image_power=powers[1])
            count = 2 * min(model.measurements, _MOST_DRAWN)
            drawn = np.random.default_rng(0).standard_normal(count, np.float32)
            values = drawn * (model.white_power(lit) / model.white_power(layout)) ** 0.5
            values = values.view(model.dtype)
        packed = rounded(values, quantise, layout.streams)
        return floats if packed is None else round(len(packed) * model.measurements / len(values))

    @cached_property
    def _bands(self) -> list[SurveyedBand | None]:
        return all_bands(self._trial())

    def _measure_sky_power(self, band: SurveyedBand) -> tuple[float, float]:
        """What the sky adds to `Layout.window_power`, and what it multiplies that by."""
        layout, partitions = band.summary.layout, band.partitions
        power = bins_operator(band, Averaged(layout, SensingSettings()), self._workers).total(
            lambda chunk: np.sum(abs(chunk.measured(partitions).astype(complex)) ** 2),
            gridding=False,
        )
        sky = max(float(power) / band.sure_noise**2 - layout.window_power, 0)
        return sky, 1 + sky / layout.window_power
