"""What a user must know about one band's images."""

import math
from collections.abc import Iterator

from mrop_plugin.imaging.outputs import Plane
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.usara import SolverSettings
from mrop_plugin.usara.gauge import deepest_error, robust_rms

_POOR_FIT = 1.5
_OVERFITTED = 10


def band_warnings(plane: Plane, result: BandResult, solver: SolverSettings) -> Iterator[str]:
    if result.converged is False:
        yield (
            f"uSARA did not converge in {result.cycles} major cycles: raise --max-cycles, and add "
            "--resume to go on from here."
        )
    yield from _of_the_fit(plane, result, solver.plain)
    if not solver.signed:
        yield from _of_negative_emission(result)
    yield from _of_the_check(plane, result)


def _of_the_fit(plane: Plane, result: BandResult, plain: bool) -> Iterator[str]:
    record, noise = plane.record, plane.record.image_noise or math.inf
    if (result.reduced_chi2 or 0) > _POOR_FIT:
        wide = record.high - record.low > 0.05 * record.frequency
        yield (
            f"The model fits the measurements poorly (reduced χ² {result.reduced_chi2:.3g}). The "
            "usual causes are emission outside the image, which needs a wider field when "
            "compressing, and calibration errors."
            + " A spectrum that changes across the band needs more --bands."
            * wide
        )
    if result.limited_by_errors and result.error_level_jy:
        yield (
            "The image is limited by errors and not by noise: the threshold stopped at an rms of "
            f"{result.error_level_jy:.3g} Jy/beam, {result.error_level_jy / noise:,.1f} times the "
            "noise. Fainter sources need better calibration or flagging, or a wider field."
        )
    # A model that has absorbed the errors leaves a quiet residual image, but still a high χ².
    excess = max((result.residual_rms_jy or 0) / noise, math.sqrt(result.reduced_chi2 or 0))
    if plain and excess > _OVERFITTED:
        yield (
            f"The misfit is {excess:.0f} times the noise. Plain uSARA takes such errors for faint "
            "sources, which can inflate the model's flux many times over: leave out --plain."
        )


def _of_negative_emission(result: BandResult) -> Iterator[str]:
    if (residual := result.residual) is None:
        return
    noise, depth = result.expected_rms_jy, -float(residual.min())
    errors = deepest_error(max(robust_rms(residual), noise), noise, result.peak_jy)
    # A source that the model lacks has negative sidelobes, but none as deep as it is high.
    if depth > max(errors, residual.max()):
        y, x = divmod(int(residual.argmin()), residual.shape[1])
        yield (
            f"There is negative emission, down to {-depth:.3g} Jy/beam at pixel x = {x}, y = {y} "
            "(from 0), which the model leaves out. If it is real, as absorption is, add --signed."
        )


def _of_the_check(plane: Plane, result: BandResult) -> Iterator[str]:
    record, check = plane.record, plane.check
    if check and check.visibilities != record.visibilities:
        yield (
            f"The set given to --against has {check.visibilities:,} usable visibilities, but "
            f"the archive was made from {record.visibilities:,}: they are not the same data."
        )
    if check and check.placeholders:
        yield (
            f"The archive took {check.placeholders:,} samples for data whose value or UVW is "
            "exactly zero, which biases the image: compress the set again before deleting it."
        )
    if check and result.against_rms_jy and result.residual_rms_jy is not None:
        usual = max(result.residual_rms_jy, record.image_noise, check.expected_rms)
        if result.against_rms_jy > 2 * usual:
            yield (
                "The model fits the uncompressed data much worse than it fits the archive: do not "
                "delete them. Compress again with more --measurements or a wider field."
            )
