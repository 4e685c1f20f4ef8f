"""What `export` returns."""

from dataclasses import dataclass
from pathlib import Path

from mrop_plugin.options.result import Result
from mrop_plugin.units import format_bytes


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExportResult(Result):
    """`visibilities` counts the unflagged samples of Stokes I, and `channels` those of all windows.

    Without `models`, a source in a corner of the field keeps `corner_amplitude` of its peak.
    """

    path: Path
    archive: Path
    models: tuple[Path, ...]
    gains: Path | None
    rows: int
    windows: int
    channels: int
    correlations: tuple[str, ...]
    visibilities: int
    bytes: int
    corner_amplitude: float | None

    def _lines(self) -> list[tuple[str, str]]:
        channels = f"{self.channels:,} channel(s) in {self.windows} window(s)"
        return [
            ("Set", f"{self.path} ({format_bytes(self.bytes)}), from {self.archive}"),
            ("Data", f"{self.rows:,} rows; {channels}; Stokes I in {' '.join(self.correlations)}"),
            ("Visibilities", f"{self.visibilities:,} unflagged"),
            ("Model", ", ".join(map(str, self.models)) or "none"),
            *[("Gains", str(self.gains))] * bool(self.gains),
        ]
