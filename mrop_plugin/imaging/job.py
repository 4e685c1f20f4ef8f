"""What is to be imaged, whether it fits the machine, and what comes of each band."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from mrop_plugin.core.gains import Gains
from mrop_plugin.core.sky_patch import SkyPatch
from mrop_plugin.core.spectrum import Passband
from mrop_plugin.exporting.models import as_seen
from mrop_plugin.imaging.checkpoint import Checkpoints
from mrop_plugin.imaging.joining import InputBand, Joined
from mrop_plugin.operators.opening import OpenBand
from mrop_plugin.operators.restoring import at_points, subtracted
from mrop_plugin.products.model import SkyModel
from mrop_plugin.runtime.disk_cache import DiskCache
from mrop_plugin.runtime.memory import require_memory
from mrop_plugin.runtime.workers import Workers
from mrop_plugin.solvers.assessment import Assessment
from mrop_plugin.solvers.settings import SolverSettings
from mrop_plugin.solvers.state import Cycle

# For each pixel: the gridder and the products; the solver; each of its spectral terms. They were
# measured at 4096² and 10240², where extended emission covered little of the image.
_GRIDDER_BYTES, _SOLVER_BYTES, _TERM_BYTES = 60, 25, 6
_BYTES_PER_MEASUREMENT = 64


@dataclass(frozen=True, eq=False)
class Job:
    """What the bands of one Stokes plane share. Without a `solver`, there is no model.

    `terms` is 0 to solve each band alone, and None to choose how many the sky needs.
    """

    joined: Joined
    solver: SolverSettings | None
    terms: int | None
    mask: np.ndarray | None
    checkpoints: Checkpoints
    gains: Gains | None = None
    subtract: SkyModel | None = None  # what is taken out of the data first
    looks_outside: bool = False  # whether sources beyond the image may get models
    continuum: SkyModel | None = None  # what is then taken out of a cube's

    def opened(self, source: InputBand, disk_cache: DiskCache, workers: Workers) -> OpenBand:
        """A band with its weights and the gains, and less any model."""
        band = source.opened(workers).cached(disk_cache).calibrated(self.gains)
        return self.less_the_model(band, disk_cache, workers)

    def less_the_model(self, band: OpenBand, disk_cache: DiskCache, workers: Workers) -> OpenBand:
        # Errors that are no more than an image's noise in each visibility cannot show in it.
        error, workers = self.joined.record.image_noise, workers.here
        for sky in filter(None, (self.subtract, self.continuum)):
            seen = as_seen(sky, band.contents)
            predict = partial(seen.visibilities, threads=workers.threads, error=error)
            band = subtracted(band, at_points(predict), disk_cache, workers)
        return band

    @property
    def stokes(self) -> str:
        return self.joined.metadata.stokes


def check_memory(size: int, terms: int, measurements: int) -> None:
    """`terms` is 1 for a flat spectrum, and 0 for no model. `measurements` are held at once."""
    each_pixel = _GRIDDER_BYTES + (_SOLVER_BYTES + _TERM_BYTES * terms) * bool(terms)
    require_memory(
        size**2 * each_pixel + measurements * _BYTES_PER_MEASUREMENT,
        f"Imaging {size}² pixels" + f" in {terms} terms" * (terms > 1),
        "use a smaller --size" + ", fewer --terms" * (terms > 1) + ", or a machine with more",
    )


@dataclass(frozen=True, eq=False)
class BandImages:
    """The images [y, x] that were made of one band, with the record of their solve.

    Jy/beam, but for the model's Jy/pixel. Without a solver there is no model or residual.

    Averaging lowers the response towards the edges. `dirty` and `residual` are scaled for even
    noise, and `unmodelled`, the residual that goes into the restored image, for true flux.
    `points` are the model's, as `SpectralSky.points_at` gives them. `level` is the rms of the
    errors at which the threshold stopped, unless the solver was plain. `passband` is what the model
    is the mean over: one frequency, if the sky has a spectrum. `channels` are the data's.
    `unmeasured` is the flux that the model holds beyond what the shortest baseline sees. The
    sources `outside` the image are in the dirty image, and not in the residual.
    """

    dirty: np.ndarray
    psf: np.ndarray
    passband: Passband
    channels: Passband
    model: np.ndarray | None = None
    residual: np.ndarray | None = None
    unmodelled: np.ndarray | None = None
    history: tuple[Cycle, ...] = ()
    converged: bool = True
    reduced_chi2: float = math.nan
    points: np.ndarray = field(default_factory=lambda: np.zeros((0, 3)))
    level: float | None = None
    assessment: Assessment = field(default_factory=Assessment)
    unmeasured: float | None = None
    outside: tuple[SkyPatch, ...] = ()

    def cached(self, disk_cache: DiskCache) -> "BandImages":
        return disk_cache.keep_fields(self, ("dirty", "psf", "model", "residual", "unmodelled"))


def outside_of(bands: Iterable[BandImages]) -> tuple[SkyPatch, ...]:
    """The sources outside of them all. Bands that were solved as one sky share theirs."""
    return tuple(dict.fromkeys(patch for images in bands for patch in images.outside))
