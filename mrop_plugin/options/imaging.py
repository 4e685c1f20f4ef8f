"""The options of imaging: what to write, and how to solve."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.errors import OptionError
from mrop_plugin.files import PathLike, Paths
from mrop_plugin.options.declaration import Group, Option
from mrop_plugin.usara.settings import SolverSettings

_SOLVER = SolverSettings()


@dataclass(frozen=True)
class ImageOptions(Group):
    out: Annotated[PathLike, Option("path", "Prefix of the files: PREFIX-image.fits, and so on.")]
    dirty_only: Annotated[bool, Option("flag", "Write only the dirty image and the PSF.")] = False
    against: Annotated[
        Paths | None,
        Option(
            "path",
            "The Measurement Set that the archive was made from (repeat for several). Writes the "
            "model's residual against it as PREFIX-against.fits.",
            many=True,
        ),
    ] = None
    resume: Annotated[bool, Option("flag", "Go on from an interrupted run's last cycle.")] = False
    mask: Annotated[
        PathLike | None,
        Option("path", "A FITS image on the same grid. Where it is 0 or blank, so is the model."),
    ] = None

    def __post_init__(self) -> None:
        super().__post_init__()
        needs = {"--against": self.against, "--resume": self.resume, "--mask": self.mask}
        if self.dirty_only and (name := next(filter(needs.get, needs), None)):
            raise OptionError(f"{name} needs a model, and --dirty-only makes none: leave one out.")
        if str(self.out).endswith("/"):
            raise OptionError(
                f"--out is the start of the files' names, not a folder: try {self.out}sky."
            )


@dataclass(frozen=True)
class SolverOptions(Group):
    signed: Annotated[bool, Option("flag", "Let the sky be negative too, as for absorption.")] = (
        _SOLVER.signed
    )
    plain: Annotated[
        bool,
        Option("flag", "uSARA as the paper states it: pixels only, and the noise's threshold."),
    ] = _SOLVER.plain
    reg_scale: Annotated[
        float, Option("float", "Scales every threshold. Higher is smoother.", minimum=1e-6)
    ] = _SOLVER.reg_scale
    tolerance: Annotated[
        float,
        Option("float", "Stop when a major cycle changes the model by less than this.", minimum=0),
    ] = _SOLVER.tolerance
    max_cycles: Annotated[int, Option("int", "The most major cycles.", minimum=1)] = (
        _SOLVER.max_cycles
    )
    minor_iterations: Annotated[
        int, Option("int", "Iterations with the PSF in each major cycle.", minimum=1)
    ] = _SOLVER.minor_iterations
    prox_tolerance: Annotated[
        float, Option("float", "Leave the prox when a step changes it by less.", minimum=0)
    ] = _SOLVER.prox_tolerance
    prox_iterations: Annotated[
        int, Option("int", "The most steps of the prox in each iteration.", minimum=1)
    ] = _SOLVER.prox_iterations

    def settings(self) -> SolverSettings:
        return SolverSettings(**vars(self))
