"""The model of one source outside: an image, and one spectrum for all its pixels.

The beam's sidelobes give such a source a spectrum with nulls, so it is free at many frequencies.
The image and the spectrum are fitted in turn.
"""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from mrop_plugin.core.geometry import Direction, Geometry
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.imaging.equations import JointBands
from mrop_plugin.imaging.gridded_band import GriddedBand
from mrop_plugin.imaging.outside.sample import Sample
from mrop_plugin.imaging.outside.search import PATCH_SIZE
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.solvers.settings import SolverSettings

_MOST_KNOTS = 64
# The ties between neighbouring knots that are tried, as parts of their mean weight.
_STIFFNESSES = np.logspace(-4, 3, 15)
_SETTINGS = SolverSettings(max_cycles=8)


def blank_patch(centre: Direction, cell: float) -> SkyPatch:
    pixels = np.zeros((1, PATCH_SIZE, PATCH_SIZE), np.float32)
    return SkyPatch(centre, cell, pixels, np.ones(1), np.ones((1, 1)))


def refitted(patch: SkyPatch, sample: Sample, allowed: np.ndarray) -> tuple[SkyPatch, np.ndarray]:
    """The `patch` again, and the residuals that it then leaves. It is blank if there is no source.

    The `sample` has the patch's centre, and its residuals lack the patch as it stands. `allowed`
    [y, x] marks the pixels that it may have.
    """
    grid, left = Geometry(PATCH_SIZE, patch.cell), sample.residuals
    if patch.pixels.any():
        spectrum, pixels = patch.spectra_at(sample.frequencies)[0], patch.pixels
        data = left + sample.operator(grid, spectrum).forward(pixels)
    else:
        pixels, data = np.zeros_like(patch.pixels), left
        pixels[0, PATCH_SIZE // 2, PATCH_SIZE // 2] = 1
        patch, left = _with_spectrum(replace(patch, pixels=pixels), sample, data, left)
    band = _PatchBand(sample, grid, patch.spectra_at(sample.frequencies)[0], data, left)
    if not band.peak:
        return blank_patch(patch.centre, patch.cell), data
    with JointBands([band], [1], DiskCache()).equations(_SETTINGS, allowed) as equations:
        pixels = equations.solve().model.astype(np.float32)
    return _with_spectrum(replace(patch, pixels=pixels), sample, data, left)


def _with_spectrum(
    patch: SkyPatch, sample: Sample, data: np.ndarray, left: np.ndarray
) -> tuple[SkyPatch, np.ndarray]:
    """By least squares; and what it leaves of the `data`. What was `left` before sets the noise."""
    flat = sample.visibilities(Geometry(PATCH_SIZE, patch.cell), patch.pixels)
    model, channels = sample.binned(flat), np.unique(sample.frequencies)
    if np.vdot(model, data).real <= 0:
        return blank_patch(patch.centre, patch.cell), data
    variance = np.average(abs(left) ** 2, weights=abs(model) ** 2) / 2
    knots = channels
    if len(channels) > _MOST_KNOTS:
        knots = np.linspace(channels[0], channels[-1], _MOST_KNOTS)

    places = np.interp(sample.frequencies, knots, np.arange(len(knots)))
    below = places.astype(int)
    columns = np.r_[below, np.minimum(below + 1, len(knots) - 1)]
    values = np.r_[flat * (1 + below - places), flat * (places - below)]
    design = csr_array((values, (np.tile(sample.labels, 2), columns)), (len(data), len(knots)))
    normal = (design.conj().T @ design).real.toarray()
    spectrum = _smoothed(normal, (design.conj().T @ data).real, float(variance))
    if (mean := spectrum.mean()) <= 0:
        return blank_patch(patch.centre, patch.cell), data
    pixels = (patch.pixels * mean).astype(np.float32)
    fitted = replace(patch, pixels=pixels, frequencies=knots, spectra=spectrum[None] / mean)
    return fitted, data - design @ spectrum


def _smoothed(normal: np.ndarray, pull: np.ndarray, variance: float) -> np.ndarray:
    """The solution of those normal equations, with the stiffness that makes the data likeliest.

    That also bridges gaps in the band, and channels that the bins do not tell apart.
    """
    steps = np.diff(np.eye(len(pull)), axis=0)
    ties = normal.diagonal().mean() * steps.T @ steps

    def tried(stiffness: float) -> tuple[float, np.ndarray]:
        solution = np.linalg.solve(tied := normal + stiffness * ties, pull)
        freedom = np.linalg.slogdet(tied)[1] - len(steps) * np.log(stiffness)
        return variance * freedom - pull @ solution, solution

    return min(map(tried, _STIFFNESSES), key=lambda each: each[0])[1]


class _PatchBand(GriddedBand):
    """The problem of a patch with that `spectrum`. What is `left` of the data counts as noise."""

    def __init__(
        self,
        sample: Sample,
        grid: Geometry,
        spectrum: np.ndarray,
        data: np.ndarray,
        left: np.ndarray,
    ) -> None:
        self._operator = sample.operator(grid, spectrum)
        self._wide = sample.operator(Geometry(2 * grid.size, grid.cell), spectrum)
        self._point = sample.binned(sample.factors * spectrum)
        self.peak = float(np.sum(abs(self._point) ** 2))
        self._powers = abs(left) ** 2 / (self.peak or 1)
        self.passband = Passband.single(1.0)  # any will do for one term
        self.dirty = self._operator.adjoint(data)[0] / (self.peak or 1)
        self.image_noise = float(abs(self._point) ** 2 @ self._powers / (self.peak or 1) / 2) ** 0.5

    def hessian(self, sky: np.ndarray, dynamic_range: float, slack: float = 0.0) -> np.ndarray:
        return self._operator.normal(sky) / self.peak

    def wide_psf(self, of_noise: bool) -> np.ndarray:
        return self._wide.adjoint(self._point * (self._powers if of_noise else 1))[0] / self.peak
