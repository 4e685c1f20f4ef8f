"""What one call of the gridder takes, and the chain of stages from the sky to its bins' sums.

    patch ─► degrid(centre) ─► spectrum ─► gains ─► weight and sum

This is the one place where those stages are put together.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np

from mrop_plugin.core.block import concatenated
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.linear import Linear
from mrop_plugin.core.ordering import stable_order
from mrop_plugin.core.spectrum import Spectrum
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.gridding.protocol import Gridder
from mrop_plugin.gridding.series import Series, offset_of
from mrop_plugin.operators.bins import BinnedBlock
from mrop_plugin.operators.nodes import Interpolation, find_nodes
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.gains import ApplyGains
from mrop_plugin.operators.stages.spectral import SumOfTerms

# A row costs the gridder as much as two visibilities more, and each node is a row. Nodes must bring
# that cost down to this part, to pay for finding them.
_ROW_COST, _WORTHWHILE_NODES = 2, 0.7


@dataclass(frozen=True, eq=False)
class Patch:
    """A piece of sky, as a stack of images (term, y, x): one for each of its `gridders`."""

    gridders: Mapping[int, Gridder]  # by the number of the spectral term
    plane: TangentPlane | None = None  # unless it lies at the phase centre
    by_series: bool = False  # whether a `Series` may stand in for gridders that are ducc0's

    @property
    def single_precision(self) -> bool:
        return all(
            getattr(gridder, "single_precision", False) for gridder in self.gridders.values()
        )


@dataclass(frozen=True, eq=False)
class UvPoints:
    """The uv points of one call of the gridder, and the stages from the sky to their bins.

    They are rows and channels of visibilities; or nodes, which are rows with one channel.
    """

    uvw: np.ndarray  # (row, 3)
    frequencies: np.ndarray  # (channel,)
    labels: np.ndarray  # (row, channel) bins, or -1
    weights: np.ndarray | None  # (row, channel) within the bins; nodes have theirs in `spectra`
    spectra: Sequence[np.ndarray | None]  # for each term, as `SumOfTerms` takes them
    times: np.ndarray | None = None  # (layer,)
    rows: np.ndarray | None = None  # (3, row) each one's layer and two antennas
    gains: ApplyGains | None = None

    @classmethod
    def of(
        cls,
        blocks: Sequence[BinnedBlock],
        gains: Gains | None = None,
        spectrum: Spectrum | None = None,
        with_rows: bool = True,
    ) -> "UvPoints":
        """The rows of the `blocks` in turn. It keeps `times` and `rows` for gains, or if asked."""
        plain = [binned.block for binned in blocks]
        frequencies = reduce(np.union1d, (block.frequencies for block in plain))

        def joined(name: str, blank: int) -> np.ndarray:
            shape = sum(len(block.uvw) for block in plain), len(frequencies)
            if all(len(block.frequencies) == shape[1] for block in plain):
                return concatenated([getattr(binned, name) for binned in blocks])
            whole, stop = np.full(shape, blank, getattr(blocks[0], name).dtype), 0
            for binned, block in zip(blocks, plain, strict=True):
                rows = slice(stop, stop := stop + len(block.uvw))
                whole[rows, np.searchsorted(frequencies, block.frequencies)] = getattr(binned, name)
            return whole

        times = rows = stage = None
        if gains or with_rows:
            times = concatenated([block.times for block in plain])
            starts = np.cumsum([0, *(len(block.times) for block in plain)]).tolist()
            pairs = zip(starts, plain, strict=False)
            rows = np.hstack([[start + b.layer, b.antenna1, b.antenna2] for start, b in pairs])
            stage = ApplyGains(gains.at(times, frequencies), rows) if gains else None
        spectra = [None, *(spectrum.at(frequencies)[1:].astype(np.float32) if spectrum else ())]
        uvw, labels = concatenated([block.uvw for block in plain]), joined("labels", -1)
        return cls(uvw, frequencies, labels, joined("weights", 0), spectra, times, rows, stage)

    @property
    def bytes(self) -> int:
        arrays = *vars(self).values(), *self.spectra, self.gains and self.gains.table
        return sum(array.nbytes for array in arrays if isinstance(array, np.ndarray))

    def chain(self, patch: Patch, bins: int, threads: int) -> Linear:
        """From the `patch` to the weighted sums of so many `bins`."""
        average = Average(self.labels, self.weights, bins, patch.single_precision)
        return average @ self.observing(patch, threads)

    def observing(self, patch: Patch, threads: int) -> Linear:
        """From the `patch` to the (row, channel) visibilities that the antennas would give."""
        sky = self.degridding(patch, threads)
        return self.gains @ sky if self.gains else sky

    def degridding(self, patch: Patch, threads: int) -> Linear:
        """From the `patch` to its (row, channel) visibilities, before any gains."""
        gridders: list[Any] = [*patch.gridders.values()]
        spectra, plane = [self.spectra[term] for term in patch.gridders], patch.plane
        rest = self.frequencies, self.labels >= 0, threads
        stage: Linear | None = None
        if patch.by_series:
            moved = plane and plane.moved(*offset_of(gridders[0]))
            stage = Series.of(
                gridders, spectra, moved.turned(self.uvw) if moved else self.uvw, *rest
            )
            plane = moved if stage else plane
        if not stage:
            uvw = plane.turned(self.uvw) if plane else self.uvw
            stage = SumOfTerms([Degrid(gridder, uvw, *rest) for gridder in gridders], spectra)
        if plane and plane.shift.any():
            stage = plane.fringes(self.uvw, self.frequencies) @ stage
        return stage

    def binning(self, bins: int) -> Linear:
        """From the sky's visibilities, through the gains, to the weighted sums of the bins."""
        average = Average(self.labels, self.weights, bins)
        return average @ self.gains if self.gains else average

    def at_the_centre(self, bins: int, term: int = 0) -> np.ndarray:
        """(bin,) the sums for 1 Jy of that `term` at the phase centre."""
        spectrum, flux = self.spectra[term], np.empty(self.labels.shape, np.complex64)
        flux[:] = 1 if spectrum is None else spectrum
        return self.binning(bins).forward(flux)

    def as_nodes(
        self, blocks: Sequence[BinnedBlock], interpolation: Interpolation, bins: float
    ) -> "UvPoints":
        """Nodes in their place, if those are much fewer. The `blocks` reach roughly `bins`."""
        cost = np.count_nonzero(self.labels >= 0) + _ROW_COST * len(self.uvw)
        most = int(_WORTHWHILE_NODES * cost / (1 + _ROW_COST))
        if blocks[0].runs is None or self.weights is None or bins >= most / 2:
            return self
        order = stable_order(runs := concatenated([b.runs for b in blocks if b.runs is not None]))
        starts = np.flatnonzero(np.diff(runs[order], prepend=-1, append=-1))
        times = concatenated([binned.block.times[binned.block.layer] for binned in blocks])
        factors = self.weights
        if self.gains:
            factors = self.gains.forward(factors.astype(np.complex64))
        spectra = np.array([np.ones(len(self.frequencies)), *self.spectra[1:]])
        visibilities = times, self.uvw, self.frequencies, self.labels, factors, spectra
        if not (nodes := find_nodes(interpolation, (order, starts), *visibilities, most)):
            return self
        uvw, labels, factors = nodes
        return UvPoints(uvw, self.frequencies[-1:], labels[:, None], None, [*factors[..., None]])
