"""What `mrop selfcal` returns."""

from dataclasses import dataclass
from pathlib import Path

from mrop_plugin.core.text import named
from mrop_plugin.core.units import format_flux, format_interval
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.options.result import TextTable


@dataclass(frozen=True)
class Round:
    """One solve for the gains, and the image after it. Round 0 is the image before any.

    `held_out_fall` is the part by which the gains lowered the misfit of measurements that they
    were not fitted to. The dynamic range is the restored image's peak over the robust rms of the
    residual. A round that was not `kept` has no image.
    """

    round: int
    solved: str
    kept: bool
    held_out_fall: float | None = None
    residual_rms_jy: float | None = None
    dynamic_range: float | None = None


@dataclass(frozen=True)
class SolvedDirection:
    """A source that was tried with gains of its own. Its flux is as the primary beam leaves it.

    `held_out_fall` is the part by which those gains lowered the misfit of measurements that they
    were not fitted to. Unless it is `kept`, it has only the common gains.
    """

    name: str
    ra_deg: float
    dec_deg: float
    flux_jy: float
    held_out_fall: float
    kept: bool


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class SelfcalResult(ImageResult):
    """The images that `selfcal` ended with, and the record of its rounds.

    The images are as `image` gives them. `paths` also has gains and gains_picture, and holds
    only files. The `gain_tables` for CASA are folders, one for each Measurement Set.

    Unless it is `calibrated`, no round was kept, and the images and gains are those that it began
    with. `stopped` says why the rounds ended. `signal_to_noise` is the median antenna's in an
    interval, on the first model. `intervals_s` has each archive's interval, and `interval_s` is
    the longest of them. `dynamic_range` is the final image's. With the option of that name,
    `directions` has the sources that were tried with gains of their own.
    """

    calibrated: bool
    stopped: str
    interval_s: float | None
    intervals_s: tuple[float | None, ...]
    signal_to_noise: float | None
    dynamic_range: float | None
    rounds: tuple[Round, ...]
    directions: tuple[SolvedDirection, ...] = ()
    gain_tables: tuple[Path, ...] = ()

    def _lines(self) -> list[tuple[str, str]]:
        kept = sum(done.kept for done in self.rounds[1:])
        lines = [("Selfcal", f"{kept} round(s) kept. {self.stopped}")]
        if self.interval_s and self.signal_to_noise:
            snr = f"an antenna's signal to noise is {self.signal_to_noise:,.0f}"
            each = dict.fromkeys(format_interval(each) for each in self.intervals_s if each)
            lines += [("Interval", f"{named([*each])}, in which {snr}")]
        picture = self.paths.get("gains_picture")
        return [
            *super()._lines(),
            *lines,
            *[("Dynamic range", f"{self.dynamic_range or 0:,.0f}")] * bool(self.dynamic_range),
            ("Gains", f"{self.paths['gains']}" + f", drawn in {picture}" * bool(picture)),
            *(("For applycal", str(path)) for path in self.gain_tables),
        ]

    def _tables(self) -> list[TextTable]:
        header = ("Round", "Solved for", "Held-out misfit", "Residual rms", "Dynamic range", "")
        rows = tuple(
            (
                str(done.round),
                done.solved,
                "" if done.held_out_fall is None else f"{-done.held_out_fall:+.2%}",
                "" if done.residual_rms_jy is None else f"{done.residual_rms_jy:.3g}",
                "" if done.dynamic_range is None else f"{done.dynamic_range:,.0f}",
                "" if done.kept else "not kept",
            )
            for done in self.rounds
        )
        tables = TextTable("Rounds", header, rows), self._table_of_directions()
        return [*super()._tables(), *(table for table in tables if table.rows)]

    def _table_of_directions(self) -> TextTable:
        rows = tuple(
            (
                each.name,
                f"{each.ra_deg:.6f} {each.dec_deg:+.6f}",
                format_flux(each.flux_jy),
                f"{-each.held_out_fall:+.2%}",
                "" if each.kept else "not kept",
            )
            for each in self.directions
        )
        return TextTable("Directions", ("Name", "Degrees", "Flux", "Held-out misfit", ""), rows)
