"""An archive's bins as an xarray Dataset, in which each partition is one chunk of dask."""

from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

import numpy as np

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.errors import OptionError
from mrop_plugin.operators.bins import BaselineSubset, BinSums, binned_blocks
from mrop_plugin.operators.opening import OpenBand, open_band
from mrop_plugin.runtime.workers import Workers

if TYPE_CHECKING:
    from xarray import Dataset

# A Measurement Set's seconds at the start of 1970.
_UNIX_EPOCH = 3_506_716_800.0
_VARIABLES = "VISIBILITY", "WEIGHT", "UVW"


def as_xarray(contents: Contents, workers: Workers) -> "Dataset":
    """Of one Stokes plane. `Archive.to_xarray` describes it."""
    if not contents.model.keeps_weights_open():
        raise OptionError(
            f"{contents.path} was made with --sensing {contents.metadata.sensing}, which keeps no "
            "bins: use its operator(), or export it."
        )
    if not find_spec("xarray"):
        raise OptionError("This needs xarray: install it, with pip install 'mrop-plugin[xarray]'.")
    import dask
    import dask.array as da
    from xarray import Dataset

    metadata, observation = contents.metadata, contents.metadata.observation
    names = np.array(observation.antennas)
    blank = _described(np.zeros((7, 0)), np.zeros((2, 0), int), np.zeros(0, "c8"), names, 0)
    parts: dict[str, list[Any]] = {name: [] for name in blank}
    for number in range(len(metadata.bands)):
        band = dask.delayed(partial(open_band, contents, number, workers))()
        for place, partition in enumerate(contents.partitions(number)):
            bins, count = dask.delayed(_bins)(band, place), partition.record.bins
            if partition.is_exact:  # whose index does not count them
                count = sum(int(np.count_nonzero(block.weights)) for block in partition.loaded())
            for name, like in blank.items():
                shape = count, *like.shape[1:]
                parts[name].append(da.from_delayed(bins[name], shape, like.dtype))
    frame = observation.spectral_frame or "unknown"
    attributes = {
        "VISIBILITY": {"units": "Jy"},
        "WEIGHT": {"units": "1/Jy^2"},
        "UVW": {"type": "uvw", "units": "m"},
        "time": {"type": "time", "units": "s", "scale": "utc", "format": "unix"},
        "frequency": {"type": "spectral_coord", "units": "Hz", "observer": frame},
    }
    arrays = {
        name: (("bin", "uvw_label")[: blank[name].ndim], da.concatenate(each), attributes.get(name))
        for name, each in parts.items()
    }
    labels = {"uvw_label": list("uvw"), "polarization": metadata.stokes}
    return Dataset(
        {name: arrays.pop(name) for name in _VARIABLES},
        arrays | labels,
        {
            "telescope_name": observation.telescope,
            "field_name": observation.field,
            "phase_center": [observation.centre.ra, observation.centre.dec],
            "phase_center_frame": observation.centre.frame,
        },
    )


def _bins(band: OpenBand, number: int) -> dict[str, np.ndarray]:
    """Those of one partition that are not empty."""
    whole = [BaselineSubset.whole(band.sampling, number)]
    sums, count = BinSums(band.sampling, whole), int(whole[0].ranks.sum())
    moments, antennas = np.zeros((7, count)), np.zeros((2, count), int)
    for binned in binned_blocks(band.sampling, whole):
        sums.add(binned)
        block, (rows, channels) = binned.block, np.nonzero(binned.labels >= 0)
        labels, hertz = binned.labels[rows, channels], block.frequencies[channels]
        values = 1, block.times[block.layer[rows]] - _UNIX_EPOCH, hertz, *block.uvw[rows].T * hertz
        for total, value in zip(moments, values, strict=False):
            total += np.bincount(
                labels, binned.weights[rows, channels].astype(float) * value, count
            )
        antennas[:, labels] = block.antenna1[rows], block.antenna2[rows]
    bins = sums.bins()
    live, record = np.flatnonzero(bins.index >= 0), band.record
    # With imaging weights of 1, the measurements are the bins' means.
    unweighted = replace(bins, weights=np.ones_like(bins.weights))
    means = unweighted.measured(band.partitions, band.sampling.coverage.weighted_bins)
    moments[6] = bins.variances * ((record.noise or 1) ** 2 * (1 + record.quantise**2 / 12) / 2)
    names = np.array(band.contents.metadata.observation.antennas)
    return _described(moments[:, live], antennas[:, live], means[live], names, band.number)


def _described(
    moments: np.ndarray, antennas: np.ndarray, means: np.ndarray, names: np.ndarray, band: int
) -> dict[str, np.ndarray]:
    """`moments` are the sums of the weights, alone and times t, ν and UVW·ν; and the variances."""
    return {
        "VISIBILITY": means,
        "WEIGHT": (1 / moments[6]).astype(np.float32),
        "UVW": (moments[3:6] / moments[2]).T,
        "time": moments[1] / moments[0],
        "frequency": moments[2] / moments[0],
        "baseline_antenna1_name": names[antennas[0]],
        "baseline_antenna2_name": names[antennas[1]],
        "band": np.full(len(means), band, np.int32),
    }
