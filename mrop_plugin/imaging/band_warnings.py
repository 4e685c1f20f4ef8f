"""What a user must know about the images."""

import math
from collections.abc import Iterator, Sequence

from mrop_plugin.core.noise import SIGNIFICANT, deepest_error, robust_rms
from mrop_plugin.core.warnings import Message, across_bands
from mrop_plugin.imaging.outputs import BandProduct
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.imaging.spectral_residuals import of_the_spectra
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.solvers.settings import SolverSettings

PARTIAL_LIST = "The source list holds only the points"
_POOR_FIT = 1.5
_OVERFITTED = 10
# A source list is told of if it lacks this part of the model's flux, and that is significant.
_LACKING = 0.05


def all_warnings(
    bands: Sequence[tuple[BandProduct, BandResult]],
    overall: BandResult,
    solver: SolverSettings,
    terms: int | None,
    disk_cache: DiskCache,
) -> list[str]:
    """With spectral `terms` there was one solution, which shows best in the `overall` images.

    They are None for a plane that can have none.
    """
    each = []
    for product, result in disk_cache.in_turn(bands):
        said = [] if terms else [*_of_the_solution(result, solver)]
        said += _of_the_fit(product, result, solver.plain, terms)
        each.append([*said, *_of_the_check(product, result)])
    if not terms:
        return across_bands(each)
    spectra = of_the_spectra([result for _, result in bands], overall, terms, disk_cache)
    return [*_of_the_solution(overall, solver), *across_bands(each), *spectra]


def of_the_lists(results: Sequence[BandResult]) -> list[str]:
    """Programs that predict from a source list take it for the whole model."""

    def of_one(result: BandResult) -> Iterator[str]:
        if "sources" in result.paths and result.flux_jy and result.points_flux_jy is not None:
            least = max(_LACKING * abs(result.flux_jy), SIGNIFICANT * result.expected_rms_jy)
            if abs(result.flux_jy - result.points_flux_jy) > least:
                yield Message(
                    "{}, with {:.3g} of the model's {:.3g} Jy. The rest is in the model's "
                    "pixels: to predict it all, use the -model.fits image.",
                    PARTIAL_LIST,
                    result.points_flux_jy,
                    result.flux_jy,
                )

    return across_bands([of_one(result) for result in results])


def _of_the_solution(result: BandResult, solver: SolverSettings) -> Iterator[str]:
    if result.converged is False:
        yield Message(
            "uSARA did not converge in {} major cycles: raise --max-cycles, and add --resume "
            "to go on from here.",
            result.cycles,
        )
    if result.limited_by_errors and result.error_level_jy:
        times = result.error_level_jy / (result.expected_rms_jy or math.inf)
        yield Message(
            "The image is limited by errors and not by noise: the threshold stopped at an rms "
            "of {:.3g} Jy/beam, {:,.1f} times the noise. Fainter sources need better "
            "calibration (see selfcal) or flagging, or a wider field.",
            result.error_level_jy,
            times,
        )
    if not solver.signed:
        yield from _of_negative_emission(result)


def _of_the_fit(
    product: BandProduct, result: BandResult, plain: bool, terms: int | None
) -> Iterator[str]:
    record, noise = product.record, product.record.image_noise or math.inf
    if (result.reduced_chi2 or 0) > _POOR_FIT:
        wide = record.high - record.low > 0.05 * record.frequency and (terms or 0) < 2
        remedy = "more --bands" if terms is None else "--terms 2 or more"
        spectrum = f" A spectrum that changes across the band needs {remedy}." * wide
        yield Message(
            "The model fits the measurements poorly (reduced χ² {:.3g}). The usual causes are "
            "emission outside the image, which needs a wider field when compressing, and "
            "calibration errors.{}",
            result.reduced_chi2,
            spectrum,
        )
    # A model that has absorbed the errors leaves a quiet residual image, but still a high χ².
    excess = max((result.residual_rms_jy or 0) / noise, math.sqrt(result.reduced_chi2 or 0))
    if plain and excess > _OVERFITTED:
        yield Message(
            "The misfit is {:.0f} times the noise. Plain uSARA takes such errors for faint "
            "sources, which can inflate the model's flux many times over: leave out --plain.",
            excess,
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
        yield Message(
            "There is negative emission, down to {:.3g} Jy/beam at pixel x = {}, y = {} (from "
            "0), which the model leaves out. {}If it is real, as absorption is, add "
            "--signed.",
            -depth,
            x,
            y,
            doubt,
        )


def _of_the_check(product: BandProduct, result: BandResult) -> Iterator[str]:
    record, check = product.record, product.check
    if check and check.visibilities != record.visibilities:
        yield Message(
            "The set given to --against has {:,} usable visibilities, but the archive was "
            "made from {:,}: they are not the same data.",
            check.visibilities,
            record.visibilities,
        )
    if check and check.placeholders:
        yield Message(
            "The archive took {:,} samples for data whose value or UVW is exactly zero, which "
            "biases the image: compress the set again before deleting it.",
            check.placeholders,
        )
    if check and result.against_rms_jy and result.residual_rms_jy is not None:
        usual = max(result.residual_rms_jy, record.image_noise, check.expected_rms)
        if result.against_rms_jy > 2 * usual:
            yield (
                "The model fits the uncompressed data much worse than it fits the archive: do not "
                "delete them. Compress again with more --measurements or a wider field."
            )
