"""One look beyond an image: which sources there are worth a model, and what those models are."""

from dataclasses import replace

import numpy as np

from mrop_plugin.archive.described import widest_image
from mrop_plugin.core.linear import weighted_sum
from mrop_plugin.core.noise import robust_rms
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.imaging.group import Group
from mrop_plugin.imaging.outside.fit import blank_patch, refitted
from mrop_plugin.imaging.outside.sample import Sample, draw_sample
from mrop_plugin.imaging.outside.search import PATCH_SIZE, Surroundings

# Each source costs a pass of a small gridder over all the data.
_MOST_SOURCES = 24

# A source is worth a model if its sidelobes have this part of the noise's rms. New models are worth
# imaging again if theirs have that part of the errors'.
_WORTHWHILE = 0.2
# The search goes so many times further than an image may. The rounding of UVW then turns no phase
# by over 0.1 rad, and most by far less.
_FURTHER = 2.25


def surroundings_of(group: Group, mask: np.ndarray | None = None) -> Surroundings:
    joined = group.job.joined
    widest = _FURTHER * min(map(widest_image, joined.archives))
    centre = joined.metadata.observation.centre
    return Surroundings(centre, joined.grid, widest, group.settings.threads, mask)


def look_outside(
    group: Group, sky: np.ndarray, level: float, search: bool = True
) -> tuple[SkyPatch, ...] | None:
    """The sources outside, fitted beside the (term, y, x) `sky`, whose errors have that `level`.

    It is None unless they would serve the image better than those that the `group` has. Without
    `search`, those are only fitted again.
    """
    problem, surroundings = group.problem, surroundings_of(group)
    psf = weighted_sum(problem.shares, (band.psf for band in group.bands))
    sidelobes = robust_rms(psf) / float(psf.max())
    sample = first = draw_sample(problem, group.bands, sky)
    if not (len(sample.residuals) and sidelobes):
        return None
    patches, least = list(group.outside), _WORTHWHILE * problem.image_noise / sidelobes
    sample = _refit_all(patches, sample, surroundings)
    while search:
        count = len(patches)
        sample = _add_new(patches, sample, surroundings, least)
        if search := len(patches) > count:
            sample = _refit_all(patches, sample, surroundings)
    if np.linalg.norm(sample.residuals - first.residuals) * sidelobes < _WORTHWHILE * level:
        return None
    kept = (replace(patch, band=group.band) for patch in patches if patch.pixels.any())
    return tuple(sorted(kept, key=lambda patch: -patch.flux)) or None


def _add_new(
    patches: list[SkyPatch], sample: Sample, surroundings: Surroundings, least: float
) -> Sample:
    """Add those of one search that are over `least` Jy/beam. Returns what is left."""
    cell = surroundings.grid.cell
    for peak in surroundings.peaks(sample) if len(patches) < _MOST_SOURCES else ():
        wanted = peak.height > least and len(patches) < _MOST_SOURCES
        if not (wanted and (found := surroundings.located(sample, peak))):
            continue
        # What a source's own patch has left of it is from the beam's changes with time.
        if all(p.centre.separation(found.direction) > PATCH_SIZE / 3 * cell for p in patches):
            patch, left = _refit(blank_patch(found.direction, cell), sample, surroundings)
            if patch.pixels.any():
                patches.append(patch)
                sample = left
    return sample


def _refit_all(patches: list[SkyPatch], sample: Sample, surroundings: Surroundings) -> Sample:
    for number, patch in enumerate(patches):
        patches[number], sample = _refit(patch, sample, surroundings)
    return sample


def _refit(patch: SkyPatch, sample: Sample, surroundings: Surroundings) -> tuple[SkyPatch, Sample]:
    centred = sample.towards(patch.plane(surroundings.centre))
    patch, left = refitted(patch, centred, surroundings.beyond(patch.centre))
    return patch, replace(sample, residuals=left)
