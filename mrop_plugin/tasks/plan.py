"""`mrop plan`: size against noise, before compressing."""

from dataclasses import dataclass

from mrop_plugin.options import shared
from mrop_plugin.options.declaration import as_paths, command, pick
from mrop_plugin.options.result import Result, Table
from mrop_plugin.units import ARCSEC, format_angle, format_bytes


@dataclass(frozen=True)
class PlanRow:
    """One way to compress. `measurements` is D for each band; the noise is the worst band's."""

    sensing: str
    measurements: int
    bytes: int
    compression: float
    noise_factor: float
    enough: bool  # whether D is at least twice the occupied uv cells, or nothing is projected

    @property
    def options(self) -> str:
        """What to give `mrop compress`."""
        sized = self.sensing not in ("averaged", "classical", "dirty", "bda")
        return f"--sensing {self.sensing}" + f" --measurements {self.measurements}" * sized


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PlanResult(Result):
    """The choices, by rising size, and the one recommended."""

    size: int
    cell_arcsec: float
    visibilities: int
    occupied_cells: int
    data_bytes: int
    rows: tuple[PlanRow, ...]
    recommended: PlanRow
    reason: str

    def _lines(self) -> list[tuple[str, str]]:
        cell = format_angle(self.cell_arcsec * ARCSEC)
        return [
            ("Data", f"{self.visibilities:,} usable visibilities; {format_bytes(self.data_bytes)}"),
            ("Image", f"{self.size} pixels of {cell}; {self.occupied_cells:,} occupied uv cells"),
            ("Recommended", f"{self.recommended.options} ({self.reason})"),
        ]

    def _tables(self) -> list[Table]:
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
        return [Table("Size against noise", header, rows)]


@command
def plan(
    ms: shared.MeasurementSets,
    *,
    size: shared.Size = None,
    cell: shared.Cell = None,
    sensing: shared.Sensing = None,
    measurements: shared.Measurements = None,
    max_noise: shared.MaxNoise = None,
    modulation: shared.Modulation = None,
    average: shared.Average = None,
    seed: shared.Seed = None,
    weighting: shared.WeightingScheme = None,
    robust: shared.Robust = None,
    weight_grid: shared.WeightGrid = None,
    data_column: shared.DataColumn = None,
    field: shared.Field = None,
    spw: shared.Spw = None,
    scan: shared.Scan = None,
    uvrange: shared.UvRange = None,
    clip: shared.Clip = None,
    bands: shared.Bands = None,
    threads: shared.Threads = None,
    memory: shared.Memory = "2GB",
    scheduler: shared.Scheduler = None,
) -> PlanResult:
    """Tabulate archive size against noise for a range of D, and recommend one.

    It reads UVW, flags and weights, and visibilities only for --clip. The recommendation is the
    smallest archive with a noise factor of at most 1.1, or --max-noise, and enough measurements.
    """
    given = dict(locals())
    from mrop_plugin.compression.planning import forecast
    from mrop_plugin.compression.recipe import Recipe
    from mrop_plugin.execution.workers import start_workers
    from mrop_plugin.ms.dataset import open_dataset
    from mrop_plugin.ms.selection import Selection

    recipe = Recipe.of(**pick(given, Recipe.of))
    selection = Selection.of(**pick(given, Selection))
    with start_workers(threads, memory, scheduler) as workers:
        dataset = open_dataset(as_paths(ms), selection, check_data=bool(clip))
        found = forecast(dataset, recipe, workers)
    rows = tuple(
        PlanRow(
            o.name, o.measurements, o.bytes, dataset.data_bytes / o.bytes, o.noise_factor, o.enough
        )
        for o in found.offers
    )
    return PlanResult(
        size=found.geometry.size,
        cell_arcsec=found.geometry.cell / ARCSEC,
        visibilities=found.visibilities,
        occupied_cells=found.occupied_cells,
        data_bytes=dataset.data_bytes,
        rows=rows,
        recommended=rows[found.recommended],
        reason=found.reason,
        warnings=tuple(found.warnings),
    )
