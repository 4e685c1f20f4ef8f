"""What a user must know about the images."""

import math
from collections.abc import Iterator, Sequence

from mrop_plugin.imaging.outputs import Sheet
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.spectrum import Passband
from mrop_plugin.usara import SolverSettings
from mrop_plugin.usara.gauge import deepest_error, robust_rms
from mrop_plugin.warning_texts import across_bands

_POOR_FIT = 1.5
_OVERFITTED = 10
# A source at half power then has a flux that is a tenth out.
_LOPSIDED = 0.05


def all_warnings(
    bands: Sequence[tuple[Sheet, BandResult]],
    overall: BandResult,
    solver: SolverSettings,
    terms: int | None,
) -> list[str]:
    """With spectral `terms` there was one solution, which shows best in the `overall` images.

    They are None for a plane that can have none.
    """
    each = []
    for sheet, result in bands:
        own = [] if terms else [*_of_the_solution(result, solver)]
        own += _of_the_fit(sheet, result, solver.plain, terms)
        own += _of_a_line(result, overall) if terms and len(bands) > 1 else ()
        each.append([*own, *_of_the_check(sheet, result)])
    return [*(_of_the_solution(overall, solver) if terms else ()), *across_bands(each)]


def of_the_centre(passband: Passband, centre: float) -> Iterator[str]:
    if abs(passband.mean / centre - 1) > _LOPSIDED:
        yield (
            f"The data's weight is centred on {passband.mean / 1e6:.0f} MHz, and the image is for "
            f"{centre / 1e6:.0f} MHz. Faint sources keep the flux that they have at the first, "
            "which also biases their correction for the primary beam: measure them in the bands' "
            "images, or leave out flagged channels with --spw."
        )


def _of_the_solution(result: BandResult, solver: SolverSettings) -> Iterator[str]:
    if result.converged is False:
        yield (
            f"uSARA did not converge in {result.cycles} major cycles: raise --max-cycles, and add "
            "--resume to go on from here."
        )
    if result.limited_by_errors and result.error_level_jy:
        times = result.error_level_jy / (result.expected_rms_jy or math.inf)
        yield (
            "The image is limited by errors and not by noise: the threshold stopped at an rms of "
            f"{result.error_level_jy:.3g} Jy/beam, {times:,.1f} times the "
            "noise. Fainter sources need better calibration (see selfcal) or flagging, or a wider "
            "field."
        )
    if not solver.signed:
        yield from _of_negative_emission(result)


def _of_the_fit(sheet: Sheet, result: BandResult, plain: bool, terms: int | None) -> Iterator[str]:
    record, noise = sheet.record, sheet.record.image_noise or math.inf
    if (result.reduced_chi2 or 0) > _POOR_FIT:
        wide = record.high - record.low > 0.05 * record.frequency and (terms or 0) < 2
        remedy = "more --bands" if terms is None else "--terms 2 or more"
        yield (
            f"The model fits the measurements poorly (reduced χ² {result.reduced_chi2:.3g}). The "
            "usual causes are emission outside the image, which needs a wider field when "
            "compressing, and calibration errors."
            + f" A spectrum that changes across the band needs {remedy}."
            * wide
        )
    # A model that has absorbed the errors leaves a quiet residual image, but still a high χ².
    excess = max((result.residual_rms_jy or 0) / noise, math.sqrt(result.reduced_chi2 or 0))
    if plain and excess > _OVERFITTED:
        yield (
            f"The misfit is {excess:.0f} times the noise. Plain uSARA takes such errors for faint "
            "sources, which can inflate the model's flux many times over: leave out --plain."
        )


def _of_a_line(result: BandResult, overall: BandResult) -> Iterator[str]:
    """A peak that the mean of the bands lacks, and that errors of calibration would not reach."""
    if result.residual is None or overall.residual is None or not overall.expected_rms_jy:
        return
    noise, peak = result.expected_rms_jy, float(abs(result.residual - overall.residual).max())
    level = noise * max(1, robust_rms(overall.residual) / overall.expected_rms_jy)
    if peak > deepest_error(level, noise, overall.peak_jy) > 0:
        yield (
            f"The residual has a peak of {peak:.3g} Jy/beam that a smooth spectrum cannot take. "
            "If it is a spectral line, use --terms 0; if it is an error of the bandpass, more "
            "--terms may help."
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


def _of_the_check(sheet: Sheet, result: BandResult) -> Iterator[str]:
    record, check = sheet.record, sheet.check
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
