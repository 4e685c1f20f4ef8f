"""Emission outside an archive's field of view, as far as averaging has dropped it.

An archive keeps much of a source that is only a little outside, and a wider image then shows it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.archive.described import main_lobe_of
from mrop_plugin.checking.coarse import Coarse, Stack
from mrop_plugin.checking.held import Held
from mrop_plugin.checking.peaks import Peak, peak_at, rms_of, threshold
from mrop_plugin.checking.result import Limit
from mrop_plugin.checking.searches import Finding, Panel, Subject
from mrop_plugin.core.block import Block
from mrop_plugin.core.units import format_angle, format_flux
from mrop_plugin.products.main_lobe import quick_size, sidelobes

# The first image is so many times as wide as the field, and each further one at most the second.
_FIRST, _STEP = 3.0, 5.0
# The last takes in the beam's first two sidelobes; or if that is not known, so many fields.
_FIELDS, _WIDEST = 15.0, 1.4
# Each has a sixteenth of the pixels that a search may have, and at most so many.
_SHARE, _MOST_PIXELS = 1 / 16, 4 * 2048**2
_W_PHASE, _WAITING_SHARE = 0.4, 1 / 8
# Errors of the gains are highest within the field, and go down as far as up. So a source must be
# this many times the deepest hole outside, and the second part of anything left within.
_LOPSIDED, _OF_WITHIN = 1.5, 0.7


@dataclass(frozen=True, eq=False)
class _Wide:
    """What one image shows, out to its `reach` in radians. Fluxes are in Jy/beam."""

    reach: float
    limit: float
    panel: Panel
    source: Peak | None = None
    significance: float = 0.0
    dropped: float = 0.0  # of that source
    is_lost: bool = False  # whether that is more than noise


class Outside:
    """Searches for emission beyond an archive's field of view that averaging has dropped.

    It makes ever wider images, with ever shorter baselines.
    """

    def __init__(self, subject: Subject) -> None:
        self._subject, self._field = subject, subject.contents.metadata.fov.width
        widest = sidelobes(lambda: main_lobe_of(subject.contents)) or _FIELDS * self._field
        first = min(_FIRST * self._field, _WIDEST)
        widest = min(max(widest, first), _WIDEST)
        count = 1 + math.ceil(math.log(widest / first, _STEP) - 0.1)
        widths = np.geomspace(first, widest, count).tolist() if first > 1.1 * self._field else []
        workers = subject.workers
        pixels = min(_SHARE * subject.pixels, _MOST_PIXELS, workers.memory / 100)
        rest = subject.frequencies, [slice(None)], _WAITING_SHARE * workers.memory / (2 * count)
        each = [Coarse.of(width, subject.sample, pixels / count, _W_PHASE) for width in widths]
        # For each width: what the model leaves, and what the archive has dropped of that.
        self._stacks = [
            [Stack(coarse, *rest, workers.threads) for _ in range(2)] for coarse in each
        ]

    def add(self, block: Block, held: Held) -> None:
        for left, dropped in self._stacks:
            left.add(block.uvw, held.residuals, held.weights)
            dropped.add(block.uvw, held.dropped, held.weights)

    def finding(self) -> Finding:
        if not (found := [wide for pair in self._stacks if (wide := self._searched(*pair))]):
            return Finding(Limit("outside", "No wider image can be made, so none was searched."))
        sources = sorted(filter(lambda wide: wide.source, found), key=lambda w: w.significance)
        if lost := [wide for wide in sources if wide.is_lost]:
            return self._loss(lost[-1])
        limits = (
            f"above {format_flux(wide.limit)} out to {format_angle(wide.reach, digits=3)}"
            for wide in found[:1] + found[1:][-1:]
        )
        what = f"Nothing outside is lost {', or '.join(limits)}."
        for peak in (wide.source for wide in sources[-1:] if wide.source):
            what += (
                f" The archive keeps most of a source of {format_flux(peak.height)} there, which "
                f"an image with --size {self._size(peak)} would show."
            )
        return Finding(Limit("outside", what, found[0].limit), found[0].panel)

    def _loss(self, wide: _Wide) -> Finding:
        peak = wide.source
        assert peak is not None
        thing = f"part of a source outside its field of {format_angle(self._field, 3)}"
        rest = f". Averaging has dropped {format_flux(wide.dropped)}/beam of it"
        remedy = f"To keep it, compress again with --size {self._size(peak)} or more."
        figures = peak.height, wide.significance, rest
        return Finding(
            self._subject.loss("outside", thing, peak, *figures, remedy=remedy), wide.panel, peak
        )

    def _size(self, peak: Peak) -> int:
        cell = self._subject.contents.metadata.geometry.cell
        return quick_size(2.2 * max(abs(peak.east), abs(peak.north)) / cell)

    def _searched(self, *stacks: Stack) -> _Wide | None:
        coarse, grid = stacks[0].coarse, stacks[0].coarse.grid
        # A source within the field spills over its edge by about a beam.
        near = (
            abs(np.arange(grid.size) - grid.size // 2) <= self._field / 2 / grid.cell + coarse.beam
        )
        ((left,), (weight,)), ((dropped,), _) = (stack.finish() for stack in stacks)
        if not weight or (within := np.outer(near, near)).all() or not left.any():
            return None
        left, dropped, sigmas = left / weight, dropped / weight, threshold(grid.pixels)
        thermal = 1 / math.sqrt(2 * weight) if self._subject.thermal else rms_of(left)
        noise = max(rms_of(dropped), thermal)

        def top(image: np.ndarray) -> tuple[int | None, float]:
            """The place of its highest peak outside, if that passes the least that may."""
            outer = np.where(within, 0, image)
            errors = max(-_LOPSIDED * outer.min(), _OF_WITHIN * abs(image[within]).max())
            least = float(max(sigmas * max(rms_of(image), thermal), errors))
            return int(outer.argmax()) if outer.max() > least else None, least

        (lost, limit), (seen, least) = top(dropped), top(left)
        # Where a source is known to be, errors elsewhere cast no doubt on what is dropped.
        if lost is None and seen is not None and dropped.flat[seen] > sigmas * thermal:
            lost = seen
        shown = dropped if lost is None else left
        panel = Panel(shown / max(rms_of(shown), thermal), grid.cell, sigmas)
        wide = _Wide(grid.field_of_view / 2, min(limit, max(least, sigmas * noise)), panel)
        if (place := seen if lost is None else lost) is None or not left.flat[place]:
            return wide
        peak = peak_at(left, place, coarse)
        significance = peak.height / max(rms_of(left), thermal)
        return replace(
            wide,
            source=peak,
            significance=significance,
            dropped=float(dropped.flat[place]),
            is_lost=lost is not None,
        )
