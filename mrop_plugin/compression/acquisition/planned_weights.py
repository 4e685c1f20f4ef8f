"""Imaging weights that are fixed before the first sample, from the density of a planned track."""

from dataclasses import dataclass, replace

import numpy as np

from mrop_plugin.compression.acquisition.instrument import Instrument
from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.weighting import Density, ImagingWeights, Weighting


@dataclass(frozen=True, eq=False)
class PlannedWeights:
    """Imaging weights that are fixed before any data arrive, from a planned uv track."""

    imaging: ImagingWeights
    unplanned: ImagingWeights | None  # 1 in the cells that the plan misses; None if natural

    @classmethod
    def of(
        cls, instrument: Instrument, weighting: Weighting, track: np.ndarray | None
    ) -> "PlannedWeights":
        """`track` is (integration, antenna, 3). It is taken to be unflagged, with weights of 1."""
        density, frequencies = Density(instrument.fov, weighting), instrument.band.frequencies
        if weighting.scheme == "natural":
            return cls(density.weights(), None)
        if track is None:
            raise OptionError(
                f"{weighting.scheme.capitalize()} weights need the density of samples in advance: "
                "give `planned_uvw`, or use natural weighting."
            )
        for uvw in track:
            within = instrument.within_grid(uvw, frequencies).astype(np.float32)
            density.add(instrument.rounded_uvw(uvw), frequencies, within)
        if not density.sums.any():
            raise OptionError(
                "All of `planned_uvw` lies beyond the image's uv grid: use a smaller `cell`."
            )
        imaging, empty = density.weights(), density.sums == 0
        # A sample that strays from the plan is weighted as if alone in its cell, and not lost.
        factors = np.where(empty, 1.0, imaging.factors)
        return cls(replace(imaging, factors=factors), replace(imaging, factors=empty))

    @property
    def factors(self) -> np.ndarray | None:
        """What the archive must keep, as its coverage will not give these weights."""
        return self.imaging.factors if self.unplanned else None

    def at(self, uvw: np.ndarray, frequency: float, natural: np.ndarray) -> tuple[np.ndarray, int]:
        """The (baseline,) imaging weights of a batch, and how many samples were unplanned."""
        where = uvw, np.array([frequency]), natural[:, None]
        strays = np.count_nonzero(self.unplanned.at(*where)) if self.unplanned else 0
        return self.imaging.at(*where)[:, 0], int(strays)
