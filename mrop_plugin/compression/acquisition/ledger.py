"""Running sums over the batches: what was lost, and how noisy the voltages were."""

import math
from dataclasses import dataclass, fields

from mrop_plugin.archive.metadata import Origin
from mrop_plugin.compression.losses import dropped_warnings

# Above the rounding of single precision.
_INEXACT = 1e-6
_MOST_UNPLANNED = 0.05
_BYTES_PER_VISIBILITY = 8


@dataclass(frozen=True)
class Ledger:
    """An accumulator's running counts of visibilities, and its sums of weights and noise.

    W is an imaging weight and w a natural one.
    """

    samples: int = 0  # flagged or not
    usable: int = 0
    not_finite: int = 0
    beyond_grid: int = 0
    zeros: int = 0
    zero_uvw: int = 0
    kept_zeros: int = 0
    unplanned: int = 0
    weight: float = 0.0  # ΣW
    missed_weight: float = 0.0  # the sum of squared errors in √W
    unit_power: float = 0.0  # ΣW/w: the noise power, for a noise of 1 at w = 1
    voltage_unit_power: float = 0.0  # the part of that from voltages
    voltage_power: float = 0.0  # their ΣWσ², with σ from the antennas' powers

    def __add__(self, other: "Ledger") -> "Ledger":
        return Ledger(*(getattr(self, f.name) + getattr(other, f.name) for f in fields(self)))

    @property
    def weight_error(self) -> float:
        return math.sqrt(self.missed_weight / self.weight) if self.weight else 0.0

    def noise(self, from_scatter: float | None) -> float | None:
        """The noise at w = 1, pooled with what the visibilities' scatter gave, if either tells."""
        if not self.voltage_power:
            return from_scatter
        if from_scatter is None:
            return math.sqrt(self.voltage_power / self.voltage_unit_power)
        others = from_scatter**2 * (self.unit_power - self.voltage_unit_power)
        return math.sqrt((self.voltage_power + others) / self.unit_power)

    def origin(self) -> Origin:
        size = self.samples * _BYTES_PER_VISIBILITY
        lost = self.not_finite, self.beyond_grid, self.zeros, self.zero_uvw
        return Origin((), (), {}, self.samples, size, *lost, placeholders_kept=False)

    def warnings(self, rank: int | None) -> list[str]:
        warnings = dropped_warnings(self.not_finite, self.zeros, self.zero_uvw)
        if 0 < self.kept_zeros < self.usable:
            warnings.append(
                f"The first {self.kept_zeros:,} visibilities were exactly zero, and count as data, "
                "which lowers the fluxes: flag the batches that come before the signal."
            )
        if self.beyond_grid:
            share = self.beyond_grid / (self.beyond_grid + self.usable)
            warnings.append(
                f"{self.beyond_grid:,} visibilities ({share:.2%}) lie beyond the image's uv grid "
                "and were dropped: a smaller `cell` would keep them."
            )
        if self.unplanned > _MOST_UNPLANNED * self.usable:
            warnings.append(
                f"{self.unplanned / self.usable:.0%} of the visibilities fell in uv cells that "
                "`planned_uvw` does not reach. Fluxes are right, but the beam and the noise are "
                "not those of the weighting that was asked for: plan the track that is observed."
            )
        if self.weight_error > _INEXACT:
            warnings.append(
                f"At rank {rank}, the weights applied to the voltages have a relative rms error "
                f"of {self.weight_error:.2g}. Imaging takes them to be exact, so the error acts as "
                "a calibration error of that size: raise `rank`, or leave it out."
            )
        return warnings
