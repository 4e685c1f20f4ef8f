"""The grid and the weights that `image` is asked for, as far as an archive allows them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from mrop_plugin.archive.contents import Contents, Key
from mrop_plugin.archive.described import main_lobe_of, widest_image
from mrop_plugin.archive.metadata import BandRecord
from mrop_plugin.archive.selecting import CHOOSERS, choosing
from mrop_plugin.core import progress, units
from mrop_plugin.core.errors import DataError, OptionError
from mrop_plugin.core.excess import Excess
from mrop_plugin.core.gains import Gains
from mrop_plugin.core.geometry import Direction, FieldOfView, Geometry
from mrop_plugin.core.kept import Kept
from mrop_plugin.core.positions import parse_position
from mrop_plugin.core.units import Measure, format_angle
from mrop_plugin.core.warnings import Message
from mrop_plugin.core.weighting import Reweighting, Weighting
from mrop_plugin.imaging.job import check_memory
from mrop_plugin.imaging.joining import WeightedArchive
from mrop_plugin.imaging.placement import Placement
from mrop_plugin.io.ms.selection import Selection
from mrop_plugin.io.spelling import parse_uvrange
from mrop_plugin.operators.opening import cost_of, is_wider, open_band
from mrop_plugin.operators.unsolved import find_unsolved
from mrop_plugin.options.archive import ArchiveOptions, GridOptions, WeightOptions
from mrop_plugin.options.declaration import flag
from mrop_plugin.products.main_lobe import covering
from mrop_plugin.runtime.workers import Workers

# Radians: no image's corners may pass the horizon.
_WIDEST = math.sqrt(2)
# A field that is narrower than the archive's by more than this part loses sources worth a warning.
_NARROWER = 0.1
# A pointing's field is too narrow if its beam, down to a tenth, is so many times as wide.
_SHORT = 1.4
# In Jy. The solver squares sums of such noises in single precision.
_LOUDEST = 1e18


@dataclass(frozen=True)
class Overrides:
    """The grid, weights and selections that imaging is to use in place of an archive's.

    Each is None, 0 or empty where the archive's own is wanted.
    """

    grid: GridOptions
    weights: WeightOptions
    uvrange: str
    taper: float  # radians
    chosen: Selection  # of bins
    centre: tuple[float, float] | None  # radians
    gains: Gains | None = None  # whose flags are to be applied
    #: By the key of each archive: what is `chosen` of it, and what --reweight has found
    kept: Mapping[Key, Kept] = field(default_factory=dict)
    excess: Mapping[Key, Excess] = field(default_factory=dict)

    @classmethod
    def of(cls, choices: ArchiveOptions, taper: Measure | None) -> "Overrides":
        width = units.parse(0 if taper is None else taper, units.ANGLE_UNITS, "--taper")
        if width < 0:
            raise OptionError("--taper is the width of a beam, and cannot be negative.")
        parse_uvrange(uvrange := choices.data.uvrange or "")
        chosen, text = choosing(Selection.of(choices.data)), choices.grid.centre
        centre = None if text is None else parse_position(text, "--centre")
        return cls(choices.grid, choices.weights, uvrange, width, chosen, centre)

    @property
    def names(self) -> list[str]:
        """Of the options that were given."""
        rest = ["uvrange"] * bool(self.uvrange) + ["taper"] * bool(self.taper)
        rest += [name for name in CHOOSERS if getattr(self.chosen, name)]
        rest += ["gains"] * bool(self.gains)
        return [*self.grid.given(), *self.weights.given(), *rest]

    def weighting(self, archived: Weighting) -> Weighting:
        asked = self.weights
        scheme = asked.weighting or (archived.scheme if asked.robust is None else "briggs")
        if asked.robust and scheme != "briggs":
            raise OptionError(f"--robust is for briggs, not {scheme} weighting: leave one out.")
        robust = float(archived.robust if asked.robust is None else asked.robust) * (
            scheme == "briggs"
        )
        return replace(
            archived, scheme=scheme, robust=robust, grid=int(asked.weight_grid or archived.grid)
        )


def image_cell(archives: Sequence[Contents], asked: GridOptions) -> float:
    """Unless told, the finest of theirs."""
    cell = min(archive.metadata.geometry.cell for archive in archives)
    given = cell if asked.cell is None else units.parse(asked.cell, units.ANGLE_UNITS, "--cell")
    return cell if math.isclose(given, cell, rel_tol=1e-9) else given


def image_grid(archives: Sequence[Contents], asked: GridOptions) -> Geometry:
    """Unless told, the finest pixels across the narrowest field: beyond its own, one is smeared."""
    grids = [archive.metadata.geometry for archive in archives]
    cell, width = min(grid.cell for grid in grids), min(grid.field_of_view for grid in grids)
    size, cell = 2 * round(width / cell / 2), image_cell(archives, asked)
    if asked.size == "auto":
        size = covering(max(map(main_lobe_of, archives)), cell).size
    elif asked.size:
        size = int(asked.size)
    grid = Geometry(size, cell)
    for contents in archives:
        if asked.centre is not None:
            _require_movable(contents)
        if contents.model.stores == "image" and (made := contents.metadata.geometry) != grid:
            remedy = "leave them out" if asked.given() else "compress all with the same"
            raise OptionError(
                f"{contents.path} holds only a dirty image, of {made.size} pixels of "
                f"{format_angle(made.cell)}, which is not on the grid of {size} pixels of "
                f"{format_angle(cell)}. It fixed --size and --cell: {remedy}."
            )
    return grid


def _require_movable(contents: Contents) -> None:
    if contents.model.stores == "image":
        raise OptionError(f"{contents.path} holds only a dirty image: leave out --centre.")
    if motion := contents.metadata.observation.motion:
        raise OptionError(
            f"{contents.path} follows {motion}, so it has no fixed place on the sky: leave out "
            "--centre."
        )


def reweighted(
    archives: Sequence[Contents],
    placements: Sequence[Placement],
    overrides: Overrides,
    workers: Workers,
) -> list[WeightedArchive]:
    """Of those archives that the `overrides` leave something of."""
    for archive in archives:
        if (noise := max(max(b.noise, b.image_noise) for b in archive.metadata.bands)) > _LOUDEST:
            raise DataError(
                f"The noise of {archive.path} is {noise:.3g} Jy, which is absurdly large: "
                "calibrate the data and their weights, and compress them again."
            )
    inputs = [
        _reweighted(*pair, overrides, workers) for pair in zip(archives, placements, strict=True)
    ]
    emptied = [
        weighted for weighted in inputs if not any(record.partitions for record in weighted.records)
    ]
    options = " and ".join(
        flag(n) for n in overrides.names if n in ("uvrange", "taper", "cell", "gains", *CHOOSERS)
    )
    said = [
        f"No visibility of {weighted.contents.name} is left by {options}" for weighted in emptied
    ]
    if not (inputs := [weighted for weighted in inputs if weighted not in emptied]):
        raise DataError(f"{said[0]}: allow more.")
    warnings = (*inputs[0].warnings, *(f"{text}, so it is not used." for text in said))
    return [replace(inputs[0], warnings=warnings), *inputs[1:]]


def _reweighted(
    contents: Contents, placement: Placement, overrides: Overrides, workers: Workers
) -> WeightedArchive:
    """Other weights or another field change the bands' noise, so it is worked out again here."""
    metadata, grid, fov = contents.metadata, placement.grid, placement.grid.fov
    if pointing := placement.pointing is not None:  # whose weights are for its own field of view
        fov = FieldOfView(metadata.fov.width, min(fov.reach, metadata.fov.reach))
    free = contents.model.keeps_weights_open()
    wanted = Reweighting(
        fov,
        overrides.weighting(metadata.weighting),
        overrides.taper,
        tuple((item.low, item.high, item.physical) for item in parse_uvrange(overrides.uvrange)),
        fov.reach if fov.reach < metadata.fov.reach else math.inf,
        kept=overrides.kept.get(contents.key),
        excess=overrides.excess.get(contents.key),
    )
    others = bool(wanted.weighting != metadata.weighting or wanted.taper or wanted.drops)
    others |= bool(wanted.excess)
    if others and not free:
        name = next(name for name in overrides.names if name not in overrides.grid.given())
        raise fixed_weights(contents, name)
    unsolved = find_unsolved(contents, overrides.gains, wanted if others else None)
    wanted = replace(wanted, gains=unsolved.gains if free else None)
    moved = placement.centre or (bool(overrides.grid.given()) and grid != metadata.geometry)
    moved = fov != metadata.fov if pointing else moved
    if moved or pointing:
        _check_reach(contents, placement.whole, None if pointing else placement.centre)
    narrow = _of_the_beam(contents, placement) if pointing else []
    label = _label(wanted.weighting, overrides)
    # A band that has lost a partition has no probe, and its noise is not the one recorded.
    whole = all(record.probe for record in metadata.bands if record.partitions)
    if whole and not (others or moved or wanted.gains):
        return WeightedArchive(
            contents, placement, metadata.bands, label, warnings=(*unsolved.warnings, *narrow)
        )

    around = placement.bright
    check_memory(grid.size, 0, 0)
    weights, records, beyond = (wanted if free else None), list(metadata.bands), 0
    live = [number for number, record in enumerate(records) if record.partitions]
    summaries = []
    for number in progress.track(live, "Weighting anew", len(live)):
        if wanted.limit < math.inf:
            beyond += sum(wanted.selected(block)[1] for block in contents.loaded_blocks(number))
        band, blank = open_band(contents, number, workers, around, weights), records[number]
        records[number] = band.record if band else BandRecord(blank.low, blank.high)
        if band and wanted.kept:
            records[number] = _narrowed(band.record, contents.frequencies(number), wanted.kept)
            summaries.append(band.summary)
    warnings = narrow if pointing else _of_the_field(contents, grid, around, records)
    warnings += _of_the_cell(contents, beyond, free)
    warnings += cost_of(overrides.chosen, summaries, contents) if summaries else ()
    if emptied := [
        str(number) for number in live if not records[number].partitions and not metadata.cube
    ]:
        warnings.append(f"Nothing is left of band {', '.join(emptied)}, so its image is blank.")
    return WeightedArchive(
        contents, placement, tuple(records), label, True, weights, (*unsolved.warnings, *warnings)
    )


def _narrowed(record: BandRecord, channels: np.ndarray, kept: Kept) -> BandRecord:
    """With the edges of the channels that are left, so that its image is for their frequency."""
    left = channels[np.isin(channels, kept.frequencies)]
    low, high = record.low + left[0] - channels[0], record.high + left[-1] - channels[-1]
    return replace(record, low=float(low), high=float(high)) if low < high else record


def _label(weighting: Weighting, overrides: Overrides) -> str:
    taper = [f"taper {format_angle(overrides.taper)}"] if overrides.taper else []
    return ", ".join(
        [str(weighting), *taper, *[f"uvrange {overrides.uvrange}"] * bool(overrides.uvrange)]
    )


def fixed_weights(contents: Contents, name: str) -> OptionError:
    """For the option of that `name`."""
    kind, stores = contents.metadata.sensing, contents.model.stores
    why = "projects its bins, so each measurement mixes baselines of all lengths"
    if stores != "projections":
        why = "holds only an image" if stores == "image" else "has lost its samples' frequencies"
    return OptionError(
        f"{flag(name)} needs other weights, but those of {contents.path} were fixed when it was "
        f"made ({contents.metadata.weighting}): {kind} {why}. Leave it out, or compress the "
        "Measurement Set again; --sensing averaged keeps the weights open."
    )


def _check_reach(contents: Contents, around: FieldOfView, centre: Direction | None) -> None:
    """`around` is the field about the phase centre that holds the image."""
    widest, metadata = min(widest_image(contents), _WIDEST), contents.metadata
    made = f"{contents.path} was made for a field of {format_angle(metadata.fov.width)}"
    apart = metadata.observation.centre.separation(centre) if centre else 0.0
    if apart > widest / 2 or (centre and around.width >= widest):
        raise OptionError(
            f"{made} at {metadata.observation.centre}, and --centre is {format_angle(apart, 3)} "
            f"from there. Its stored UVW serve only out to {format_angle(widest / 2, 3)}: check "
            "--centre and --size, or compress the Measurement Set again with them."
        )
    if around.width > widest:
        raise OptionError(
            f"{made}, and its stored UVW are too coarse for one of {format_angle(around.width)}: "
            f"keep --size times --cell under {format_angle(0.95 * widest)}, or compress the "
            "Measurement Set again."
        )


def _of_the_field(
    contents: Contents, grid: Geometry, around: FieldOfView, records: list[BandRecord]
) -> list[str]:
    archived, width = contents.metadata.fov, format_angle(grid.field_of_view)
    made = f"the {format_angle(archived.width)} that the archive was made for"
    if not is_wider(around, archived):
        narrower = f"The image's field of {width} is narrower than {made}."
        lacking = grid.field_of_view < (1 - _NARROWER) * archived.width
        return [f"{narrower} Sources outside it can leave sidelobes."] * lacking
    how = "is wider than" if around == grid.fov else "reaches beyond"
    wider = f"The image's field of {width} {how} {made}."
    if not contents.model.keeps_frequencies:
        return [f"{wider} Its averages smear the sources beyond that, and lower their fluxes."]
    loss = max(record.corner_noise_factor / record.noise_factor for record in records)
    if loss == 1:
        return []
    return [
        f"{wider} Averaging has lost sensitivity towards its edge: the corners keep "
        f"{1 / loss:.0%} of the centre's, so their noise is {loss:.2f} times as high."
    ]


def _of_the_beam(contents: Contents, placement: Placement) -> list[str]:
    """For a pointing of a mosaic."""
    archived, bright = contents.metadata.fov, placement.bright
    if not (
        contents.metadata.live_bands[0].settings.average and bright.width > _SHORT * archived.width
    ):
        return []
    return [
        Message(
            "The primary beam is {:.1f} times as wide as the field of view that was kept, so "
            "averaging has lost sensitivity towards its edge: compress with --size auto.",
            bright.width / archived.width,
        )
    ]


def _of_the_cell(contents: Contents, beyond: int, dropped: bool) -> list[str]:
    if not beyond:
        return []
    total = sum(band.visibilities for band in contents.metadata.bands)
    fate = "were left out" if dropped else "cannot be left out, so the pixels undersample the beam"
    return [
        f"{beyond:,} visibilities ({beyond / total:.2%}) lie beyond the image's uv grid and "
        f"{fate}: a smaller --cell would hold them."
    ]
