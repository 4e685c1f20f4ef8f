"""Emission in the Stokes planes that a set holds and its archive does not keep."""

import math
from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from mrop_plugin.checking.coarse import Coarse, Stack
from mrop_plugin.checking.held import SAME_CHANNEL, SAME_TIME
from mrop_plugin.checking.peaks import peaks, rms_of, threshold
from mrop_plugin.checking.result import Limit
from mrop_plugin.checking.searches import Finding, Panel, Subject
from mrop_plugin.core.block import Block
from mrop_plugin.core.ordering import nearest
from mrop_plugin.core.stokes import in_order
from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_flux, format_frequencies

# Leakage and unequal gains of the two hands may put this part of Stokes I in the other planes.
_LEAKAGE = 0.03
# Faraday rotation cancels Q and U over a wide band, so it is also searched in so many parts, each
# of which is at least the second part of its frequency wide.
_MOST_PARTS, _NARROWEST = 8, 0.03
_W_PHASE, _SHARE, _WAITING_SHARE = 0.4, 1 / 4, 1 / 8


class Polarised:
    """Searches for emission in the Stokes `planes` that an archive does not keep.

    It makes their dirty images over the archive's own times, channels and field.
    """

    def __init__(self, subject: Subject, planes: str) -> None:
        self._subject, frequencies, workers = subject, subject.frequencies, subject.workers
        parts = int(np.ptp(frequencies) / frequencies.mean() / _NARROWEST)
        parts = max(min(parts, _MOST_PARTS, len(frequencies)), 1)
        edges = np.linspace(0, len(frequencies), parts + 1).astype(int).tolist()
        self._groups = [slice(*pair) for pair in pairwise(edges)]
        pixels = min(_SHARE * subject.pixels, workers.memory / 32) / (parts * len(planes))
        coarse = Coarse.of(subject.contents.metadata.fov.width, subject.sample, pixels, _W_PHASE)
        rest = self._groups, _WAITING_SHARE * workers.memory / len(planes), workers.threads
        self._stacks = {plane: Stack(coarse, frequencies, *rest) for plane in planes}
        self._scales = np.empty(len(frequencies), np.float32)
        for channels, band in zip(subject.bands, subject.contents.metadata.bands, strict=True):
            self._scales[channels] = (band.noise or 1) ** -2

    def add(self, blocks: Mapping[str, Block | None]) -> None:
        subject = self._subject
        for plane, stack in self._stacks.items():
            if (block := blocks.get(plane)) and block.visibilities is not None:
                during = (nearest(subject.times, block.times, SAME_TIME) >= 0)[block.layer]
                columns = nearest(block.frequencies, subject.frequencies, SAME_CHANNEL)
                block = block.with_rows(during)
                assert block.visibilities is not None
                weights = block.weights.take(columns, 1) * (self._scales * (columns >= 0))
                stack.add(block.uvw, block.visibilities.take(columns, 1), weights)

    def finding(self) -> Finding:
        found = [each for plane in self._stacks for each in self._of_a_plane(plane)]
        planes = named(self._stacks)
        if losses := [finding for finding in found if finding.peak]:
            return max(losses, key=lambda finding: getattr(finding.outcome, "significance", 0))
        if not found:
            return Finding(Limit("polarisation", f"The set has no data in Stokes {planes}."))
        worst = max(found, key=lambda finding: finding.outcome.flux_jy or 0)
        what = (
            f"Nothing in Stokes {planes} is above {format_flux(worst.outcome.flux_jy or 0)}, or "
            f"above {_LEAKAGE:.0%} of a source's Stokes I."
        )
        return Finding(Limit("polarisation", what, worst.outcome.flux_jy), worst.panel)

    def _of_a_plane(self, plane: str) -> list[Finding]:
        """The whole band's loss or limit, and any losses of its parts."""
        subject, stack = self._subject, self._stacks[plane]
        (sums, weights), coarse, found = stack.finish(), stack.coarse, []
        leakage = subject.errors(coarse, _LEAKAGE)
        sigmas = threshold((1 + len(sums)) * coarse.grid.pixels)
        parts = [*zip(self._groups, sums, weights, strict=True)] * (len(sums) > 1)
        for channels, image, weight in [(slice(None), sums.sum(axis=0), weights.sum()), *parts]:
            if not (weight and image.any()):
                continue
            image, rms = image / weight, rms_of(image) / weight
            noise = 1 / math.sqrt(2 * weight) if subject.thermal or not rms else rms
            panel = Panel(image / max(rms, noise), coarse.grid.cell, sigmas)
            candidates = peaks(image, coarse, sigmas, noise, subject.antennas)
            judged = ((p, p.height, abs(p.height) / (sigmas * max(rms, noise))) for p in candidates)
            real = (each[0] for each in judged if not leakage.explain(*each, rms / noise))
            if peak := next(real, None):
                spw = format_frequencies(*subject.frequencies[channels][[0, -1]])
                wanted = in_order(subject.contents.metadata.stokes + "".join(self._stacks))
                remedy = f"To keep it, compress again with --stokes {wanted}."
                figures = peak.height, abs(peak.height) / noise, f", over {spw}"
                loss = subject.loss(
                    "polarisation", f"Stokes {plane}", peak, *figures, spw=spw, remedy=remedy
                )
                found.append(Finding(loss, panel, peak))
            elif channels == slice(None):
                found.append(Finding(Limit("polarisation", "", sigmas * max(rms, noise)), panel))
        return found
