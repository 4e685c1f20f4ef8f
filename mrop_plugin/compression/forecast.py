"""The bytes that rounded measurements will take. The sky decides that, so some data are tried."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrop_plugin.archive.blocks import HeldBlock
from mrop_plugin.archive.rounding import rounded
from mrop_plugin.compression.measuring import Measurer, Sums
from mrop_plugin.compression.survey import Scope, Survey
from mrop_plugin.coverage.block import Block
from mrop_plugin.errors import DataError
from mrop_plugin.execution.workers import Workers
from mrop_plugin.operators.analysis import analyse
from mrop_plugin.operators.part import Context
from mrop_plugin.operators.sampling import Sampling
from mrop_plugin.sensing.averaged import Averaged
from mrop_plugin.sensing.layout import Layout
from mrop_plugin.sensing.model import Model, SensingSettings

# The trial is the middle of the observation, in this part of `--memory`.
_TRIAL_SHARE = 1 / 4
_MOST_DRAWN = 2**16


@dataclass(frozen=True, eq=False)
class _Trial:
    """What some of a band's data gave, in units of their noise."""

    windows: np.ndarray | None  # each over its own deviation; None if there were no data to read
    sky_power: float = 0.0  # what the sky adds to `Layout.window_power`
    loudness: float = 1.0  # and what it multiplies `Layout.image_power` by

    def with_sky(self, layout: Layout) -> Layout:
        powers = layout.window_power + self.sky_power, layout.image_power * self.loudness
        return replace(layout, window_power=powers[0], image_power=powers[1])


class Forecast:
    """Its bands are those of each plane in turn. Nothing is read until a size is asked for."""

    def __init__(self, scope: Scope, found: list[Survey], workers: Workers) -> None:
        self._scope, self._found, self._workers = scope, found, workers

    def bytes(self, band: int, model: Model, quantise: float) -> int:
        floats, storage = model.measurements * model.bytes_each, model.stored_as
        if not quantise or (trial := self._trials[band]) is None:
            return floats
        if storage.keeps_windows and trial.windows is not None:
            values = trial.windows
        else:
            # A projection is the sum of many windows, and so is Gaussian.
            layout, count = model.layout, model.measurements
            power = storage.white_power(trial.with_sky(layout), count)
            loudness = (power / storage.white_power(layout, count)) ** 0.5
            drawn = np.random.default_rng(0).standard_normal(2 * min(count, _MOST_DRAWN), "f4")
            values = (loudness * drawn).view(storage.dtype)
        packed = rounded(values, quantise, model.layout.streams)
        return floats if packed is None else round(len(packed) * model.measurements / len(values))

    @property
    def warnings(self) -> list[str]:
        """Of the sizes that it has given."""
        blind = any(own and own.windows is None for own in vars(self).get("_trials", ()))
        return ["No visibilities could be tried, so the sizes are for a faint sky."] * blind

    @cached_property
    def _trials(self) -> list[_Trial | None]:
        """None for a band that will keep its floats."""
        return [trial for plane in self._found for trial in self._try_plane(plane)]

    def _try_plane(self, found: Survey) -> list[_Trial | None]:
        spans = found.spans
        reader = replace(self._scope.reader, count_outliers=False, stokes=found.stokes)
        count = max(1, int(_TRIAL_SHARE * self._workers.memory / max(s.span.bytes for s in spans)))
        usable = [own for own in spans if any(own.tally.usable)]
        chosen = usable[max(0, len(usable) - count) // 2 :][:count]
        try:
            read = [own.held or reader.read(own.span, True)[0] for own in chosen]
        except DataError:
            read = []
        return [
            self._try(whole, [own[band] for own in read if own[band]]) if whole else None
            for band, whole in enumerate(found.samplings)
        ]

    def _try(self, whole: Sampling, blocks: list[Block | None]) -> _Trial | None:
        if not (held := [HeldBlock(block) for block in blocks if block]):
            return _Trial(None)
        coverage = replace(whole.coverage, blocks=held)
        sampling = analyse(coverage, whole.layout.geometry, self._workers)
        model = Averaged(sampling.layout, SensingSettings(average=coverage.average))
        context, layout = Context(sampling, model), sampling.layout
        each = (Measurer(context, n).sums(own.block) for n, own in enumerate(held))
        sums = sum(each, Sums())
        if not (noise := sums.sure_noise()):
            return None
        values, powers = np.asarray(sums.measurements) / noise, sampling.window_powers()
        sky_power = max(float(np.vdot(values, values).real) - layout.window_power, 0)
        windows = (values / np.sqrt(powers / 2)).astype(np.complex64)
        return _Trial(windows, sky_power, 1 + sky_power / layout.window_power)
