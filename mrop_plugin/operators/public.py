"""An archive and its operators, as other people's solvers see them."""

import math
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from mrop_plugin.archive.contents import Contents, read_pointings
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.files import PathLike, as_path
from mrop_plugin.core.units import Measure
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.gridding.wgridder import WGridder
from mrop_plugin.operators.band import BandOperator, band_operator
from mrop_plugin.operators.opening import open_band
from mrop_plugin.operators.uv_points import Patch
from mrop_plugin.operators.xarray_view import as_xarray
from mrop_plugin.runtime.start import local_workers

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator
    from xarray import Dataset

_DEFAULT_ACCURACY = 1e-7


class Operator:
    """The measurement operator Φ of one band, for use with your own solver.

    It maps a real image [y, x] in Jy/pixel to the band's D measurements. `image_shape` is the (ny,
    nx) of its images.

    Φ includes the weights, and is linear over the reals only. It is scaled so that `hessian` is,
    on average, convolution with a PSF of peak 1. The four calls are named as in africanus.

    Only an archive makes one: call `open_archive(path).operator()`, and not this class.
    """

    def __init__(self, operator: BandOperator, patch: Patch, shape: tuple[int, int]) -> None:
        self._operator, self._patch, self._size = operator, patch, operator.band.model.measurements
        self._measurements: np.ndarray | None = None
        # Such an archive's Φ is itself a Hessian, which the quicker ways below do not allow for.
        self._is_gridded = operator.band.model.stores == "image"
        #: (ny, nx)
        self.image_shape: tuple[int, int] = shape

    @property
    def measurements(self) -> np.ndarray:
        """The archive's (D,) measurements. They are read when first asked for."""
        if self._measurements is None:
            self._measurements = self._operator.measurements()
        return self._measurements

    @measurements.setter
    def measurements(self, values: np.ndarray) -> None:
        self._measurements = values

    def model(self, image: np.ndarray) -> np.ndarray:
        """Predict the measurements of an image: Φ·image.

        Args:
            image: The real sky, [y, x] in Jy/pixel.

        Returns:
            Its (D,) measurements, weighted as the archive's are.
        """
        return self._operator.forward(self._patch, _checked(image, self.image_shape, "image")[None])

    def dirty(self, measurements: np.ndarray | None = None) -> np.ndarray:
        """Make the dirty image of some measurements: Re Φ*·measurements.

        Args:
            measurements: (D,) values. The default is the archive's own.

        Returns:
            The dirty image, [y, x] in Jy/beam.
        """
        if measurements is None and self._measurements is None and not self._is_gridded:
            return self._operator.dirty(self._patch)[0]
        values = self.measurements if measurements is None else measurements
        values = _checked(values, (self._size,), "measurements")
        return self._operator.adjoint(self._patch, values)[0]

    def residual(self, image: np.ndarray, measurements: np.ndarray | None = None) -> np.ndarray:
        """Make the dirty image of what a model leaves: Re Φ*(measurements − Φ·image).

        Args:
            image: The model, [y, x] in Jy/pixel.
            measurements: (D,) values. The default is the archive's own.

        Returns:
            The residual image, [y, x] in Jy/beam.
        """
        return self.dirty(measurements) - self.hessian(image)

    def hessian(self, image: np.ndarray) -> np.ndarray:
        """Make the dirty image that a sky would give with no noise: Re Φ*Φ·image.

        Args:
            image: The real sky, [y, x] in Jy/pixel.

        Returns:
            Its dirty image, [y, x] in Jy/beam.
        """
        if self._is_gridded:
            return self.dirty(self.model(image))
        sky = _checked(image, self.image_shape, "image")[None]
        return self._operator.hessian(self._patch, sky)[0]

    def linear_operator(self) -> "LinearOperator":
        """Give Φ as a real SciPy operator of shape (2D, N), to go with `real_measurements`.

        Its input is a flattened image. Its output has real and imaginary parts in turn.
        """
        from scipy.sparse.linalg import LinearOperator

        return LinearOperator(
            (2 * self._size, math.prod(self.image_shape)),
            matvec=lambda x: self.model(x.reshape(self.image_shape)).astype(complex).view(float),
            rmatvec=lambda y: self.dirty(np.array(y, float).ravel().view(complex)).ravel(),
            dtype=float,
        )

    @property
    def real_measurements(self) -> np.ndarray:
        """The measurements as (2D,) real numbers: the right-hand side for `linear_operator`."""
        return self.measurements.astype(complex).view(float)


class Archive:
    """An open archive, which gives the measurement operator of each band.

    `open_archive` makes one. Each partition is verified as it is read.

    Attributes:
        path: The archive's file.
        sensing: The name of its sensing model.
        size: The pixels along a side of the image that it was made for.
        cell: The width of those pixels, in radians.
        frequencies: The centre of each band, in Hz.
        stokes: The Stokes planes that it keeps, such as "IQUV".
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents
        metadata = contents.metadata
        self.path: Path = contents.path
        #: The name of its sensing model.
        self.sensing: str = metadata.sensing
        #: Pixels a side.
        self.size: int = metadata.geometry.size
        #: Pixel size in radians.
        self.cell: float = metadata.geometry.cell
        #: The centre of each band in Hz.
        self.frequencies: tuple[float, ...] = tuple(band.frequency for band in metadata.bands)
        #: The Stokes planes that it keeps, such as "IQUV".
        self.stokes: str = metadata.stokes

    def operator(
        self,
        band: int = 0,
        *,
        stokes: str | None = None,
        gridder: Gridder | None = None,
        threads: int | None = None,
        memory: Measure = "2GB",
    ) -> Operator:
        """Make the measurement operator of one band, in one Stokes plane.

        Args:
            band: The band's place in `frequencies`, from 0.
            stokes: The Stokes plane. The default is the archive's first.
            gridder: A `Gridder` for the archive's `size` and `cell`. The default is ducc0's, good
                to 1e-7.
            threads: How many threads to use.
            memory: The budget for blocks and caches, such as "2GB".

        Returns:
            The operator, for images of (`size`, `size`) pixels.

        Raises:
            OptionError: If the archive lacks that plane, or has no data in that band.
        """
        contents = self._plane(stokes)
        bands = contents.metadata.bands
        usable = [number for number, record in enumerate(bands) if record.partitions]
        if band not in usable:
            raise OptionError(f"{self.path} has no data in a band {band}: choose from {usable}.")
        workers = local_workers(threads, memory)
        opened, grid = open_band(contents, band, workers), contents.metadata.geometry
        gridder = gridder or WGridder(grid.shape, grid.cell, _DEFAULT_ACCURACY)
        assert opened is not None
        # Nodes may err as much as the gridder does. One that states no accuracy is exact.
        operator = band_operator(opened, grid, workers, getattr(gridder, "accuracy", 0.0))
        return Operator(operator, Patch({0: gridder}), grid.shape)

    def to_xarray(self, *, stokes: str | None = None) -> "Dataset":
        """Give the archive's bins as an xarray Dataset, which reads them only when they are used.

        A bin is the weighted mean of some neighbouring visibilities of one baseline. Bins do not
        lie on a grid of times and channels, so they have the one dimension `bin`. The names are
        those of a Measurement Set of version 4. It needs the extra `xarray`.

        Args:
            stokes: The Stokes plane. The default is the archive's first.

        Returns:
            A Dataset with a chunk of dask for each partition. It has `VISIBILITY` (bin,) in Jy;
            `WEIGHT` (bin,), which is one over the variance of a real part; and `UVW` (bin, 3) in
            metres. Its coordinates are each bin's mean `time` in Unix seconds and `frequency` in
            Hz, its `baseline_antenna1_name` and `baseline_antenna2_name`, and its `band`.

        Raises:
            OptionError: If the archive is projected, and so keeps no bins.
        """
        return as_xarray(self._plane(stokes), local_workers(1, "2GB"))

    def _plane(self, stokes: str | None) -> Contents:
        if (plane := stokes or self.stokes[0]) not in list(self.stokes):
            raise OptionError(f"{self.path} has no Stokes {plane}: choose one of {self.stokes}.")
        return self._contents.plane(plane)

    def __repr__(self) -> str:
        return f"Archive({str(self.path)!r}, {self.sensing}, {len(self.frequencies)} band(s))"


def open_archive(path: PathLike, *, pointing: int | None = None) -> Archive:
    """Open an archive, to use its operators with another solver.

    Args:
        path: The archive's file.
        pointing: For a mosaic, the number of the pointing to open, as `info` lists them. The
            operators are then for that pointing's own field of view, and do not hold the primary
            beam.

    Raises:
        OptionError: If a mosaic's pointing is not given, or there is none of that number.
        ArchiveError: If the archive is cut short, altered or too new.
    """
    pointings = read_pointings(as_path(path))
    if (pointing is None and len(pointings) > 1) or (pointing or 0) not in range(len(pointings)):
        raise OptionError(
            f"{path} holds {len(pointings)} pointing(s): choose one, from pointing=0 up."
        )
    return Archive(pointings[pointing or 0])


def _checked(array: np.ndarray, shape: tuple[int, ...], name: str) -> np.ndarray:
    if np.shape(array) != shape:
        raise OptionError(f"This operator takes {name} of shape {shape}, not {np.shape(array)}.")
    return np.asarray(array)
