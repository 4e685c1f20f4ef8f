"""What `export` returns."""

from dataclasses import dataclass
from pathlib import Path

from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_bytes
from mrop_plugin.options.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ExportResult(Result):
    """A description of the Measurement Set that `export` wrote.

    `visibilities` counts the first plane's unflagged ones, and `channels` all the windows'.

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
    stokes: str
    subtracted: tuple[Path, ...] = ()

    def _lines(self) -> list[tuple[str, str]]:
        channels = f"{self.channels:,} channel(s) in {self.windows} window(s)"
        hands = f"Stokes {named(self.stokes)} in {' '.join(self.correlations)}"
        return [
            ("Set", f"{self.path} ({format_bytes(self.bytes)}), from {self.archive}"),
            ("Data", f"{self.rows:,} rows; {channels}; {hands}"),
            ("Visibilities", f"{self.visibilities:,} unflagged in Stokes {self.stokes[0]}"),
            ("Model", ", ".join(map(str, self.models)) or "none"),
            *[("Subtracted", ", ".join(map(str, self.subtracted)))] * bool(self.subtracted),
            *[("Gains", str(self.gains))] * bool(self.gains),
        ]
