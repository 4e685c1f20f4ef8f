"""What a user must know about the images."""

import math
from collections.abc import Iterator, Sequence

from mrop_plugin.imaging.outputs import Sheet
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.imaging.spectral_residuals import of_the_spectra
from mrop_plugin.usara import SolverSettings
from mrop_plugin.usara.gauge import SIGNIFICANT, deepest_error, robust_rms
from mrop_plugin.warning_texts import PARTIAL_LIST, across_bands

_POOR_FIT = 1.5
_OVERFITTED = 10
# A source list is told of if it lacks this part of the model's flux, and that is significant.
_LACKING = 0.05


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
        each.append([*own, *_of_the_check(sheet, result)])
    if not terms:
        return across_bands(each)
    spectra = of_the_spectra([result for _, result in bands], overall, terms)
    return [*_of_the_solution(overall, solver), *across_bands(each), *spectra]


def of_the_lists(results: Sequence[BandResult]) -> list[str]:
    """Programs that predict from a source list take it for the whole model."""

    def of_one(own: BandResult) -> Iterator[str]:
        if "sources" in own.paths and own.flux_jy and own.points_flux_jy is not None:
            least = max(_LACKING * abs(own.flux_jy), SIGNIFICANT * own.expected_rms_jy)
            if abs(own.flux_jy - own.points_flux_jy) > least:
                yield (
                    f"{PARTIAL_LIST}, with {own.points_flux_jy:.3g} of the model's "
                    f"{own.flux_jy:.3g} Jy. The rest is in the model's pixels: to predict it all, "
                    "use the -model.fits image."
                )

    return across_bands([of_one(own) for own in results])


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


def _of_negative_emission(result: BandResult) -> Iterator[str]:
    if (residual := result.residual) is None:
        return
    noise, depth = result.expected_rms_jy, -float(residual.min())
    errors = deepest_error(max(robust_rms(residual), noise), noise, result.peak_jy)
    # A source that the model lacks has negative sidelobes, but none as deep as it is high.
    if depth > max(errors, residual.max()):
        y, x = divmod(int(residual.argmin()), residual.shape[1])
        doubt = "The fit is poor, so it may well be from interference or errors of calibration. "
        doubt *= (result.reduced_chi2 or 0) > _POOR_FIT
        yield (
            f"There is negative emission, down to {-depth:.3g} Jy/beam at pixel x = {x}, y = {y} "
            f"(from 0), which the model leaves out. {doubt}If it is real, as absorption is, add "
            "--signed."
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
