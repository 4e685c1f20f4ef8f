"""The options of imaging: what to write, and how to solve."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import PathLike, Paths
from mrop_plugin.core.limits import MAX_TERMS
from mrop_plugin.core.units import Measure
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Accepts, OptionGroup
from mrop_plugin.solvers.settings import SolverSettings

_SOLVER = SolverSettings()


@dataclass(frozen=True, kw_only=True)
class ImageOptions(OptionGroup):
    """The options that say what to image, and which files to write."""

    out: Annotated[PathLike, "Prefix of the files: PREFIX-image.fits, and so on."]
    dirty_only: Annotated[bool, "Write only the dirty image and the PSF."] = False
    against: Annotated[
        Paths | None,
        "The Measurement Set that the archive was made from (repeat for several). Writes the "
        "model's residual against it as PREFIX-against.fits, and warns of what `check` would find.",
    ] = None
    resume: Annotated[bool, "Go on from an interrupted run's last cycle."] = False
    mask: Annotated[
        PathLike | None,
        "A FITS image on the same grid. Where it is 0 or blank, so is the model. It may have a "
        "plane for each Stokes parameter.",
    ] = None
    taper: Annotated[
        Measure | None,
        "Weight down the long baselines, as a Gaussian beam of this full width at half maximum "
        "would; such as 15arcsec.",
    ] = None
    terms: Annotated[
        int | None,
        "Terms of the sky's spectrum, for all bands at once; 0 solves each band alone, as lines "
        "need. Default: 0 up to a fractional bandwidth of 10%, else as many as the sky needs.",
        Accepts(0, MAX_TERMS),
    ] = None
    continuum: Annotated[
        int | None,
        "Take a continuum of this polynomial order out of a cube, and write it as "
        "PREFIX-continuum-image.fits and so on. It finds the channels that have no line.",
        Accepts(0, MAX_TERMS - 1),
    ] = None
    primary_beam: Annotated[
        PathLike | None,
        "auto for the telescope's own, or a FITS image. Also writes PREFIX-pb.fits and "
        "PREFIX-pbcor.fits, and corrects the spectral index.",
        Accepts(names=True),
    ] = None
    gains: shared.GainsPath = None
    subtract: shared.Subtract = None
    reweight: Annotated[
        bool,
        "Weight down the bins whose residuals show bad data, image again, and name the worst "
        "antennas, times and frequencies.",
    ] = False
    no_outside: Annotated[
        bool,
        "Do not model sources beyond the image. Otherwise they are looked for when errors limit "
        "it.",
    ] = False
    no_picture: Annotated[bool, "Draw no picture, which saves about a second."] = False
    skip_damaged: shared.SkipDamaged = False

    def __post_init__(self) -> None:
        super().__post_init__()
        needs = {
            "--against": self.against,
            "--resume": self.resume,
            "--mask": self.mask,
            "--terms": self.terms,
            "--reweight": self.reweight,
            "--continuum": self.continuum is not None,
        }
        if self.dirty_only and (name := next(filter(needs.get, needs), None)):
            raise OptionError(f"{name} needs a model, and --dirty-only makes none: leave one out.")
        if self.against and self.subtract:
            raise OptionError("--against needs the whole sky's model: leave out --subtract.")
        if str(self.out).endswith("/"):
            raise OptionError(
                f"--out is the start of the files' names, not a folder: try {self.out}sky."
            )


@dataclass(frozen=True, kw_only=True)
class SolverOptions(OptionGroup):
    """The options that set the solver's method, its prior and when it stops."""

    signed: Annotated[bool, "Let the sky be negative too, as for absorption."] = _SOLVER.signed
    plain: Annotated[
        bool, "uSARA as the paper states it: pixels only, and the noise's threshold."
    ] = _SOLVER.plain
    reg_scale: Annotated[
        float, "Scales every threshold. Higher is smoother.", Accepts(minimum=1e-6)
    ] = _SOLVER.reg_scale
    tolerance: Annotated[
        float, "Stop when a major cycle changes the model by less than this.", Accepts(minimum=0)
    ] = _SOLVER.tolerance
    max_cycles: Annotated[int, "The most major cycles.", Accepts(minimum=1)] = _SOLVER.max_cycles
    minor_iterations: Annotated[
        int, "Iterations with the PSF in each major cycle.", Accepts(minimum=1)
    ] = _SOLVER.minor_iterations
    prox_tolerance: Annotated[
        float, "Leave the prox when a step changes it by less.", Accepts(minimum=0)
    ] = _SOLVER.prox_tolerance
    prox_iterations: Annotated[
        int, "The most steps of the prox in each iteration.", Accepts(minimum=1)
    ] = _SOLVER.prox_iterations

    def settings(self) -> SolverSettings:
        return SolverSettings(**vars(self))
