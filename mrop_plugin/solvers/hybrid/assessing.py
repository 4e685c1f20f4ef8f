"""The default method's assessment of the model that it ends on."""

from collections.abc import Iterator

import numpy as np

from mrop_plugin.solvers.assessment import Assessment, Leftover
from mrop_plugin.solvers.hybrid.search import Tools
from mrop_plugin.solvers.hybrid.thresholds import LOPSIDED
from mrop_plugin.solvers.state import SolverState

# A patch stands out from so many times its noise, which a good model leaves in 1 field of 100.
_CLEAR = 6.0


def assess(tools: Tools, state: SolverState) -> Assessment:
    extended = np.reshape([*_regions(tools, state), *state.halos[:, [2, 4]]], (-1, 2))
    counts = tools.problem.convolution.independent, tools.freedom(state)
    return Assessment(
        extended, _leftover(tools, state), counts if tools.lacks_data(state) else None
    )


def _regions(tools: Tools, state: SolverState) -> Iterator[tuple[float, float]]:
    """The flux of each, and the width of the round Gaussian that has its second moment."""
    if state.pixels is None or not state.tiles.any():
        return
    for box in tools.tiling.boxes(tools.tiling.widened(state.tiles)):
        if (pixels := state.pixels[0][box]).any():
            profiles = (abs(pixels).sum(axis, float) for axis in (0, 1))
            variances = [np.cov(np.arange(len(p)), aweights=p, bias=True) for p in profiles]
            yield float(pixels.sum(dtype=float)), float(np.mean(variances)) ** 0.5


def _leftover(tools: Tools, state: SolverState) -> Leftover | None:
    """Of the patches that stand out from the level, that with the most flux."""
    scales, level, found = tools.scales, state.history[-1].level, []
    # A point that the model lacks passes for a patch of twice its flux.
    of_a_point = 3 * float(abs(state.residual[0]).max()) / tools.peaks.psf_peak
    for scale, image in scales.smoothed(scales.coarse(state.residual[:1])[0]):
        row, column = np.unravel_index(abs(image).argmax(), image.shape)
        height, rival = float(image[row, column]), min(image.max(), -image.min())
        flux, significance = height / scale.power, abs(height) / (scale.noise * level)
        if significance > _CLEAR and abs(flux) > of_a_point:
            y, x = int(scale.places[0][row]), int(scale.places[1][column])
            kind = bool(abs(height) > LOPSIDED * rival), not tools.problem.allowed[y, x]
            found.append(Leftover(y, x, scale.width, flux, significance, *kind))
    return max(found, key=lambda patch: abs(patch.flux), default=None)
