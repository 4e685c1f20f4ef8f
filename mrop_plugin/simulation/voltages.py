"""Antenna voltages from a sky: what a beamformer sees in one integration of one channel."""

from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from mrop_plugin.core import units
from mrop_plugin.core.arguments import checked_array, checked_uvw
from mrop_plugin.core.errors import OptionError
from mrop_plugin.runtime.blas import one_blas_thread
from mrop_plugin.runtime.memory import require_memory

_PHASES_AT_ONCE = 2**18
_BYTES_PER_VALUE = 32


@one_blas_thread()
def simulate_voltages(
    sky: ArrayLike,
    uvw: ArrayLike,
    *,
    cell: units.Measure,
    frequency: units.Measure,
    samples: int,
    sefd: ArrayLike = 0.0,
    seed: int | np.random.Generator | None = None,
) -> np.ndarray:
    """Simulate the antennas' voltages for one batch, as `Accumulator.add_voltages` takes them.

    They are complex Gaussian, (antenna, sample), in √Jy.

    The mean of x[i]·conj(x[j]) tends to the visibility at uvw[i] − uvw[j]. Its variance is the
    product of the two antennas' powers, each the sky's flux plus `sefd`, over `samples`.

    Parameters
    ----------
    sky
        An image [y, x] in Jy/pixel, nowhere negative, with the phase centre at [ny // 2, nx // 2].
    uvw
        (antenna, 3) in metres.
    cell, frequency
        The pixel size and the channel's centre; bare numbers are arcsec and Hz.
    samples
        I: the channel's width times the integration's length.
    sefd
        The receivers' own power in Jy: one number, or one for each antenna.
    seed
        Give one generator to all the batches of an observation: a number repeats the same draw.
    """
    image = checked_array(sky, "sky", "iuf", ("y", "x"), error=OptionError)
    metres = checked_uvw(uvw, "uvw", ("antenna", 3), OptionError)
    receivers = checked_array(sefd, "sefd", "iuf", (), (len(metres),), error=OptionError)
    for name, powers in (("sky", image), ("sefd", receivers)):
        if not (np.isfinite(powers) & (powers >= 0)).all():
            raise OptionError(f"`{name}` is a power: set its negative or blank values to zero.")
    radians = units.parse(cell, units.ANGLE_UNITS, "`cell`")
    hertz = units.parse(frequency, units.FREQUENCY_UNITS, "`frequency`")
    if radians <= 0 or hertz <= 0:
        raise OptionError("`cell` and `frequency` must be greater than zero.")
    if not (isinstance(samples, Integral) and samples >= 1):
        raise OptionError(f"`samples` must be a whole number of at least 1, not {samples!r}.")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise OptionError(
            f"`seed` cannot be {seed!r}: give a whole number from 0, or a NumPy generator."
        ) from error
    require_memory(
        len(metres) * (int(samples) + len(metres)) * _BYTES_PER_VALUE,
        f"Simulating {samples:,} samples of {len(metres):,} antennas",
        "lower `samples`",
    )

    wavelengths = (metres - metres.mean(axis=0)) * hertz / units.LIGHT_SPEED
    covariance = _sky_covariance(image, wavelengths, radians) + receivers * np.eye(len(metres))
    # A sum of Gaussian sources is Gaussian, so one draw for each antenna serves for every pixel.
    # The Hermitian root is unique, so a seed does not depend on LAPACK's choice of eigenvectors.
    values, vectors = np.linalg.eigh(covariance)
    root = (vectors * np.sqrt(np.maximum(values, 0) / 2)) @ vectors.conj().T
    return root @ rng.standard_normal((len(metres), 2 * int(samples))).view(complex)


def _sky_covariance(sky: np.ndarray, wavelengths: np.ndarray, cell: float) -> np.ndarray:
    y, x = np.nonzero(sky)
    east, north = (sky.shape[1] // 2 - x) * cell, (y - sky.shape[0] // 2) * cell
    squared = east**2 + north**2
    if (squared >= 1).any():
        raise OptionError("The sky has emission past the horizon: use a smaller `cell`.")
    directions = np.stack([east, north, -squared / (1 + np.sqrt(1 - squared))])
    covariance = np.zeros((len(wavelengths),) * 2, complex)
    step = max(1, _PHASES_AT_ONCE // len(wavelengths))
    for start in range(0, len(x), step):
        part = slice(start, start + step)
        steering = np.exp(2j * np.pi * (wavelengths @ directions[:, part]))
        covariance += (steering * sky[y[part], x[part]]) @ steering.conj().T
    return covariance
