"""Emission outside an archive's field of view, in what the model leaves of the set."""

import math
from contextlib import suppress

import numpy as np

from mrop_plugin.archive.described import main_lobe_of
from mrop_plugin.checking.coarse import Coarse, Stack
from mrop_plugin.checking.held import Held
from mrop_plugin.checking.peaks import peak_at, rms_of, threshold
from mrop_plugin.checking.result import Limit
from mrop_plugin.checking.searches import Finding, Panel, Subject
from mrop_plugin.core.block import Block
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.units import format_angle, format_flux
from mrop_plugin.products.main_lobe import quick_size

# The first image is so many times as wide as the field, and each further one at most the second.
_FIRST, _STEP = 3.0, 5.0
# The last takes in the beam's first two sidelobes; or if that is not known, so many fields.
_LOBES, _FIELDS, _WIDEST = 2.4, 15.0, 1.4
# Each has a sixteenth of the pixels that a search may have, and at most so many.
_SHARE, _MOST_PIXELS = 1 / 16, 4 * 2048**2
_W_PHASE, _WAITING_SHARE = 0.4, 1 / 8
# Errors of the gains are highest within the field, and go down as far as up. So a source must be
# this many times the deepest hole outside, and the second part of anything left within.
_LOPSIDED, _OF_WITHIN = 1.5, 0.7


class Outside:
    """Ever wider images, with ever shorter baselines."""

    def __init__(self, subject: Subject) -> None:
        self._subject, self._field = subject, subject.contents.metadata.fov.width
        widest = _FIELDS * self._field
        with suppress(OptionError):
            widest = _LOBES * main_lobe_of(subject.contents)
        first = min(_FIRST * self._field, _WIDEST)
        widest = min(max(widest, first), _WIDEST)
        count = 1 + math.ceil(math.log(widest / first, _STEP) - 0.1)
        widths = np.geomspace(first, widest, count).tolist() if first > 1.1 * self._field else []
        workers = subject.workers
        pixels = min(_SHARE * subject.pixels, _MOST_PIXELS, workers.memory / 100)
        rest = subject.frequencies, [slice(None)], _WAITING_SHARE * workers.memory / count
        self._stacks = [
            Stack(
                Coarse.of(width, subject.sample, pixels / count, _W_PHASE),
                *rest,
                workers.threads,
            )
            for width in widths
        ]

    def add(self, block: Block, held: Held) -> None:
        for stack in self._stacks:
            stack.add(block.uvw, held.residuals, held.weights)

    def finding(self) -> Finding:
        if not (found := list(filter(None, map(self._of_one, self._stacks)))):
            return Finding(Limit("outside", "No wider image can be made, so none was searched."))
        if losses := [finding for finding in found if finding.peak]:
            return max(losses, key=lambda finding: getattr(finding.outcome, "significance", 0))
        limits = [finding.outcome.flux_jy for finding in found]
        what = ", or ".join(finding.outcome.what for finding in (found[:1] + found[1:][-1:]))
        return Finding(Limit("outside", f"No source outside is {what}.", limits[0]), found[0].panel)

    def _of_one(self, stack: Stack) -> Finding | None:
        (image,), (weight,) = stack.finish()
        grid, subject = stack.coarse.grid, self._subject
        # A source within the field spills over its edge by about a beam.
        reach = self._field / 2 / grid.cell + stack.coarse.beam
        near = abs(np.arange(grid.size) - grid.size // 2) <= reach
        if not weight or (within := np.outer(near, near)).all():
            return None
        image /= weight
        noise = max(rms_of(image), subject.thermal / math.sqrt(2 * weight))
        outer = np.where(within, 0, image)
        errors = max(-_LOPSIDED * outer.min(), _OF_WITHIN * abs(image[within]).max())
        least = float(max(threshold(grid.pixels) * noise, errors))
        if not least:
            return None
        panel = Panel(image / noise, grid.cell, least / noise)
        peak = peak_at(image, int(outer.argmax()), stack.coarse) if outer.max() else None
        if peak is None or outer.max() <= least:
            out = format_angle(grid.field_of_view / 2, digits=2)
            return Finding(
                Limit("outside", f"above {format_flux(least)} out to {out}", least), panel
            )
        cell = subject.contents.metadata.geometry.cell
        size = quick_size(2.2 * max(abs(peak.east), abs(peak.north)) / cell)
        remedy = f"To keep it, compress again with --size {size} or more."
        thing = f"a source outside its field of {format_angle(self._field, 3)}"
        figures = peak.height, peak.height / noise
        return Finding(
            subject.loss("outside", thing, peak, *figures, "", remedy=remedy), panel, peak
        )
