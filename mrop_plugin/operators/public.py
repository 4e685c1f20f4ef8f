"""A band's measurement operator: degrid, weight, average and sense, chunk by chunk."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from copy import copy
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from mrop_plugin.errors import OptionError
from mrop_plugin.execution.threads import threaded_map
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.operators.engine import Engine, Job
from mrop_plugin.sensing.model import Model, SampleModel, SensingModel, Windows

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# Each thread that projects holds a whole vector of measurements.
_MOST_PROJECTING_THREADS = 4


class Operator(ABC):
    """Φ, from a real image [y, x] in Jy/pixel to a band's D measurements.

    Φ includes the weights, and is linear over the reals only. It is scaled so that `hessian` is,
    on average, convolution with a PSF of peak 1. The four calls are named as in africanus.
    """

    def __init__(
        self, engine: Engine, model: Model, gridder: Gridder, load: Callable[[], np.ndarray]
    ) -> None:
        self._engine, self._gridder, self._load = engine, gridder, load
        #: (ny, nx)
        self.image_shape: tuple[int, int] = model.layout.geometry.shape
        self._size, self._layout = model.measurements, model.layout

    @cached_property
    def measurements(self) -> np.ndarray:
        """The archive's (D,) measurements."""
        return self._load()

    def model(self, image: np.ndarray) -> np.ndarray:
        """Φ·image."""
        return self._forward(_checked(image, self.image_shape, "image"))

    def dirty(self, measurements: np.ndarray | None = None) -> np.ndarray:
        """Re Φ*·measurements: of the archive's own, if none are given."""
        if measurements is None:
            return self._own_dirty()
        return self._adjoint(_checked(measurements, (self._size,), "measurements"))

    def residual(self, image: np.ndarray, measurements: np.ndarray | None = None) -> np.ndarray:
        """Re Φ*(measurements − Φ·image)."""
        return self.dirty(measurements) - self.hessian(image)

    def hessian(self, image: np.ndarray) -> np.ndarray:
        """Re Φ*Φ·image."""
        return self._adjoint(self.model(image))

    def linear_operator(self) -> "LinearOperator":
        """Φ as a real SciPy operator of shape (2D, N), to go with `real_measurements`.

        Its input is a flattened image. Its output has real and imaginary parts in turn.
        """
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (2 * self._size, self._layout.geometry.pixels),
            matvec=lambda x: self.model(x.reshape(self.image_shape)).astype(complex).view(float),
            rmatvec=lambda y: self.dirty(np.array(y, float).ravel().view(complex)).ravel(),
            dtype=float,
        )

    @property
    def real_measurements(self) -> np.ndarray:
        """The (2D,) right-hand side for `linear_operator`."""
        return self.measurements.astype(complex).view(float)

    @abstractmethod
    def _forward(self, image: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _adjoint(self, measurements: np.ndarray) -> np.ndarray: ...

    def _own_dirty(self) -> np.ndarray:
        return self._adjoint(self.measurements)


class ImagingOperator(Operator):
    """An operator, with the few further things that `image` asks of it."""

    def solver_dirty(self) -> np.ndarray:
        return self.dirty()

    def solver_hessian(self, image: np.ndarray) -> np.ndarray:
        return self.hessian(image)

    def with_gridder(self, gridder: Gridder) -> Self:
        """The same operator and caches, through a `gridder` that is no more accurate."""
        other = copy(self)
        other._gridder = gridder
        return other

    def psf(self) -> np.ndarray:
        """The dirty image of 1 Jy at the phase centre, whose visibilities are all 1."""
        return self._engine.total(_grid_weights, self._gridder, False)

    def weight_image(self, gridder: Gridder, noise: bool) -> np.ndarray:
        """The PSF with no projection, or with `noise` the same for the weights W²σ²."""
        return self._engine.total(_grid_weights, gridder, noise)

    def misfit(self, image: np.ndarray, residual: np.ndarray) -> float:
        """The power left in the measurements by `image`, over what unit noise would leave."""
        left = self.measurements - self.model(image)
        return float(np.vdot(left, left).real) / self._layout.window_power


class ProjectedOperator(ImagingOperator):
    """For a `SensingModel`: every chunk adds to all the measurements."""

    def psf(self) -> np.ndarray:
        return self._adjoint(self._engine.total(_sense_weights))

    def _forward(self, image: np.ndarray) -> np.ndarray:
        return self._engine.total(_sense_image, self._gridder, image)

    def _adjoint(self, measurements: np.ndarray) -> np.ndarray:
        return self._engine.total(_back_project, self._gridder, measurements)


class SampleOperator(ImagingOperator):
    """For a `SampleModel`: each chunk has measurements of its own, which need not all be held."""

    @cached_property
    def measurements(self) -> np.ndarray:
        return np.concatenate(list(self._engine.each(_stored_values)))

    def hessian(self, image: np.ndarray) -> np.ndarray:
        return self._engine.total(
            _there_and_back, self._gridder, _checked(image, self.image_shape, "image")
        )

    def misfit(self, image: np.ndarray, residual: np.ndarray) -> float:
        return self._engine.total(_stored_misfit, self._gridder, image) / self._layout.window_power

    def _forward(self, image: np.ndarray) -> np.ndarray:
        return np.concatenate(list(self._engine.each(_degrid, self._gridder, image)))

    def _adjoint(self, measurements: np.ndarray) -> np.ndarray:
        return self._engine.total(_grid_share, self._gridder, measurements)

    def _own_dirty(self) -> np.ndarray:
        return self._engine.total(_grid_stored, self._gridder)


class GriddedOperator(ImagingOperator):
    """For `dirty`: Φ is the classical Hessian. Imaging takes the measurements as they stand."""

    def solver_dirty(self) -> np.ndarray:
        return self.measurements.reshape(self.image_shape).astype(float)

    def solver_hessian(self, image: np.ndarray) -> np.ndarray:
        return self._forward(image).reshape(self.image_shape)

    def misfit(self, image: np.ndarray, residual: np.ndarray) -> float:
        return float(np.mean(residual**2)) / (self._layout.image_power / 2)

    def _forward(self, image: np.ndarray) -> np.ndarray:
        return self._engine.total(_there_and_back, self._gridder, image).ravel()

    def _adjoint(self, measurements: np.ndarray) -> np.ndarray:
        return self._forward(measurements.real.reshape(self.image_shape)).reshape(self.image_shape)


def operator_class(model: Model) -> type[ProjectedOperator | SampleOperator | GriddedOperator]:
    if isinstance(model, SensingModel):
        return ProjectedOperator
    return SampleOperator if isinstance(model, SampleModel) else GriddedOperator


def sense(job: Job, values: np.ndarray) -> np.ndarray:
    """What a chunk's windows, with `values`, add to the measurements."""
    model, parts = _model_and_parts(job)
    shares = threaded_map(lambda part: model.forward(part[0], values[part[1]]), parts, len(parts))
    total = next(shares)
    for share in shares:
        total = total + share
    return total


def _model_and_parts(job: Job) -> tuple[SensingModel, list[tuple[Windows, slice]]]:
    """The model, and the chunk's windows cut into a part for each thread."""
    model, windows = job.context.model, job.chunk.windows
    assert isinstance(model, SensingModel) and windows is not None
    step = -(-len(windows) // min(job.context.threads, _MOST_PROJECTING_THREADS))
    cuts = [slice(start, start + step) for start in range(0, len(windows), step)]
    return model, [(windows[cut], cut) for cut in cuts]


def _checked(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if np.shape(array) != shape:
        raise OptionError(f"This operator takes {name} of shape {shape}, not {np.shape(array)}.")
    return np.asarray(array)


def _degrid(job: Job, gridder: Gridder, image: np.ndarray) -> np.ndarray:
    return job.chunk.degrid(gridder, image, job.context.threads)


def _grid(job: Job, gridder: Gridder, values: np.ndarray) -> np.ndarray:
    return job.chunk.grid(gridder, values, job.context.threads)


def _there_and_back(job: Job, gridder: Gridder, image: np.ndarray) -> np.ndarray:
    return _grid(job, gridder, _degrid(job, gridder, image))


def _grid_weights(job: Job, gridder: Gridder, noise: bool) -> np.ndarray:
    return _grid(job, gridder, np.sqrt(job.chunk.weights) * (job.chunk.powers if noise else 1))


def _sense_image(job: Job, gridder: Gridder, image: np.ndarray) -> np.ndarray:
    return sense(job, _degrid(job, gridder, image))


def _sense_weights(job: Job) -> np.ndarray:
    return sense(job, job.chunk.average(np.ones(job.chunk.labels.shape, np.complex64)))


def _back_project(job: Job, gridder: Gridder, measurements: np.ndarray) -> np.ndarray:
    model, parts = _model_and_parts(job)
    values = threaded_map(lambda part: model.adjoint(part[0], measurements), parts, len(parts))
    return _grid(job, gridder, np.concatenate(list(values)))


def _stored_values(job: Job) -> np.ndarray:
    return job.context.stored_values(job.numbers, job.chunk)


def _grid_stored(job: Job, gridder: Gridder) -> np.ndarray:
    return _grid(job, gridder, _stored_values(job))


def _stored_misfit(job: Job, gridder: Gridder, image: np.ndarray) -> float:
    left = _stored_values(job) - _degrid(job, gridder, image)
    return float(np.vdot(left, left).real)


def _grid_share(job: Job, gridder: Gridder, measurements: np.ndarray) -> np.ndarray:
    start = job.context.sampling.starts[job.numbers[0]].samples
    return _grid(job, gridder, measurements[start : start + len(job.chunk.weights)])
