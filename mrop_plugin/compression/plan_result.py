"""What `plan` returns."""

from dataclasses import dataclass, field

from mrop_plugin.core.units import ARCSEC, format_angle, format_bytes, format_interval
from mrop_plugin.options.result import NOT_JSON, Result, TextTable


@dataclass(frozen=True)
class PlanRow:
    """One way to compress. `measurements` is D for each band; the noise is the worst band's."""

    sensing: str
    measurements: int
    bytes: int
    compression: float
    noise_factor: float
    enough: bool  # whether D is at least twice the occupied uv cells, or nothing is projected
    sized: bool = field(default=True, metadata=NOT_JSON)  # whether the model takes a D
    shortest_interval_s: float | None = None  # between gains that `selfcal` could tell apart

    @property
    def options(self) -> str:
        """The options that make `mrop compress` take this choice."""
        return f"--sensing {self.sensing}" + f" --measurements {self.measurements}" * self.sized


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PlanResult(Result):
    """The ways to compress that `plan` compared, by rising size, and the one recommended.

    `max_interval_bytes` is what `max_interval_s` adds to the size of the recommended archive.
    """

    size: int
    cell_arcsec: float
    visibilities: int
    occupied_cells: int
    data_bytes: int
    rows: tuple[PlanRow, ...]
    recommended: PlanRow
    reason: str
    max_interval_s: float | None = None
    max_interval_bytes: int | None = None

    def _lines(self) -> list[tuple[str, str]]:
        cell = format_angle(self.cell_arcsec * ARCSEC)
        return [
            ("Data", f"{self.visibilities:,} usable visibilities; {format_bytes(self.data_bytes)}"),
            ("Image", f"{self.size} pixels of {cell}; {self.occupied_cells:,} occupied uv cells"),
            ("Recommended", f"{self.recommended.options} ({self.reason})"),
            *self._calibration(),
        ]

    def _calibration(self) -> list[tuple[str, str]]:
        lines, size, price = [], self.recommended.bytes, self.max_interval_bytes or 0
        if interval := self.recommended.shortest_interval_s:
            lines += [("Selfcal", f"the shortest interval would be {format_interval(interval)}")]
        if self.max_interval_s:
            limit = f"--max-interval {format_interval(self.max_interval_s)}"
            sizes = f"{format_bytes(size)}, against {format_bytes(size - price)} without it"
            lines += [("Price", f"{limit} makes the archive {sizes}")]
        return lines

    def _tables(self) -> list[TextTable]:
        rows = tuple(
            (
                row.sensing,
                f"{row.measurements:,}",
                f"{row.measurements / self.size**2:.3g}",
                format_bytes(row.bytes),
                f"{row.compression:,.1f}",
                f"{row.noise_factor:.2f}",
                "recommended" if row == self.recommended else "" if row.enough else "too few",
            )
            for row in self.rows
        )
        header = ("Sensing", "D", "D/N", "Archive", "Compression", "Noise factor", "")
        return [TextTable("Size against noise", header, rows)]
