"""What a user must know about how the solver ended, and about what its model lacks."""

import math
from collections.abc import Iterator

from mrop_plugin.core.noise import deepest_error, robust_rms
from mrop_plugin.core.units import ARCSEC
from mrop_plugin.core.warnings import Message
from mrop_plugin.imaging.outputs import BandProduct
from mrop_plugin.imaging.result import BandResult
from mrop_plugin.solvers.assessment import Assessment
from mrop_plugin.solvers.settings import SolverSettings

#: A reduced χ² above this is more than noise.
POOR_FIT = 1.5
# A patch of the residual is told of from this part of the model's extended flux.
_LEFT_OVER = 0.02

_FWHM = math.sqrt(8 * math.log(2))


def of_the_solution(
    product: BandProduct, result: BandResult, solver: SolverSettings, cell: float
) -> Iterator[str]:
    assessment = product.images.assessment
    if assessment.stalled:
        yield Message(
            "uSARA gave up after {} major cycles, since its steps made the fit worse. The images "
            "are of its best model, which may lack sources. The PSF that guides the steps is "
            "unlike the true response: that happens in a very wide field, and with too few "
            "--measurements.",
            result.cycles,
        )
    elif result.converged is False:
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
    yield from _of_leftover(assessment, result, solver, cell)
    if assessment.shortage:
        yield Message(
            "The data are too few for the model: they hold about {:,.0f} independent numbers, and "
            "it has about {:,.0f}. It may have taken in errors, so do not trust its flux or the "
            "quiet residual. A tight --mask helps.",
            *assessment.shortage,
        )


def _of_leftover(
    assessment: Assessment, result: BandResult, solver: SolverSettings, cell: float
) -> Iterator[str]:
    if not (patch := assessment.leftover) or assessment.extended is None:
        return
    if abs(patch.flux) < _LEFT_OVER * abs(assessment.extended[:, 0]).sum():
        return
    where = Message(
        "about {:.2g} Jy in a patch {:.3g} arcsec wide at pixel x = {}, y = {} (from 0)",
        *(patch.flux, _FWHM * patch.width * cell / ARCSEC, patch.x, patch.y),
    )
    if patch.lopsided and (patch.flux > 0 or solver.signed):
        remedy = "A lower --reg-scale" if solver.reg_scale > 1 else "A --taper of that width"
        yield Message(
            "The residual still holds extended emission: {}. The model lacks it, and the restored "
            "image has only a part of its flux. {} may bring it in.",
            where,
            "A wider --mask" if patch.masked else remedy,
        )
    elif not result.limited_by_errors:
        yield Message(
            "The residual has broad ripples, {:.0f} times the noise once it is smoothed: {}. They "
            "come from extended emission that is too wide for the baselines or the image, or from "
            "errors on the shortest baselines. The flux of a wide source may be wrong by as much.",
            patch.significance,
            where,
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
        doubt *= (result.reduced_chi2 or 0) > POOR_FIT
        yield Message(
            "There is negative emission, down to {:.3g} Jy/beam at pixel x = {}, y = {} (from "
            "0), which the model leaves out. {}If it is real, as absorption is, add "
            "--signed.",
            -depth,
            x,
            y,
            doubt,
        )
