"""What a user must know about the images."""

import math
from collections.abc import Iterator, Sequence

from mrop_plugin.core.noise import SIGNIFICANT
from mrop_plugin.core.warnings import Message, across_bands
from mrop_plugin.imaging.outputs import BandProduct, Products
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.imaging.solution_warnings import POOR_FIT, of_the_solution
from mrop_plugin.imaging.spectral_residuals import of_the_spectra
from mrop_plugin.solvers.settings import SolverSettings

PARTIAL_LIST = "The source list holds only the points"
_OVERFITTED = 10
# A source list is told of if it lacks this part of the model's flux, and that is significant.
_LACKING = 0.05


def all_warnings(
    bands: Sequence[tuple[BandProduct, BandResult]],
    overall: tuple[BandProduct, BandResult],
    solver: SolverSettings,
    terms: int | None,
    products: Products,
) -> list[str]:
    """With spectral `terms` there was one solution, which shows best in the `overall` images.

    They are None for a plane that can have none.
    """
    each, disk_cache, cell = [], products.disk_cache, products.metadata.geometry.cell
    remedy = _for_a_slope(terms, products.of_a_cube)
    for product, result in disk_cache.in_turn(bands):
        said = [] if terms else [*of_the_solution(product, result, solver, cell)]
        said += _of_the_fit(product, result, solver.plain, remedy)
        each.append([*said, *_of_the_check(product, result)])
    if not terms:
        return across_bands(each)
    results = [result for _, result in bands]
    spectra = of_the_spectra(results, overall[1], terms, disk_cache, products.of_a_cube)
    return [*of_the_solution(*overall, solver, cell), *across_bands(each), *spectra]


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


def _for_a_slope(terms: int | None, cube: bool) -> str:
    """The option that would give the model a slope, or nothing if it has one."""
    if terms and terms > 1:
        return ""
    if cube:
        return "--continuum 1 or more"
    return "more --bands" if terms is None else "--terms 2 or more"


def _of_the_fit(
    product: BandProduct, result: BandResult, plain: bool, remedy: str
) -> Iterator[str]:
    record, noise = product.record, product.record.image_noise or math.inf
    if (result.reduced_chi2 or 0) > POOR_FIT:
        wide = record.high - record.low > 0.05 * record.frequency and bool(remedy)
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
