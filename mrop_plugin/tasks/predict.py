"""`mrop predict`: a model's visibilities, into a column of a Measurement Set."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated, Any

from mrop_plugin.core.files import PathLike, Paths, as_path, as_paths
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import command
from mrop_plugin.options.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PredictResult(Result):
    """A description of the model visibilities that `predict` wrote to a column.

    `models` and `fluxes_jy` have the bands of each of `stokes`, by rising frequency.

    `terms` counts the spectral terms that gave each channel its flux, or is 0 for flat bands.
    """

    path: Path
    column: str
    created: bool
    field: str
    models: tuple[Path, ...]
    fluxes_jy: tuple[float, ...]
    visibilities: int
    terms: int
    stokes: str

    def _lines(self) -> list[tuple[str, str]]:
        state = "new" if self.created else "overwritten"
        bands = zip(self.models, self.fluxes_jy, strict=True)
        return [
            ("Column", f"{self.column} of {self.path} ({state})"),
            ("Visibilities", f"{self.visibilities:,} of field {self.field}"),
            *(("Model", f"{path}, {flux:.4g} Jy") for path, flux in bands),
            *[("Spectrum", f"{self.terms} terms, for each channel")] * bool(self.terms),
        ]


@command
def predict(
    ms: Annotated[PathLike, "The Measurement Set to write into."],
    *,
    model: Annotated[
        Paths,
        "FITS images in Jy/pixel, one for each band and Stokes plane; or the prefix of "
        "PREFIX-model.fits, or of PREFIX-0000-Q-model.fits and so on.",
    ],
    column: Annotated[str, "The column to write."] = "MODEL_DATA",
    field: shared.Field = None,
    threads: shared.Threads = None,
    overwrite: Annotated[bool, "Replace the field's rows of the column if it exists."] = False,
) -> PredictResult:
    """Write a model image's visibilities into a Measurement Set.

    If `image` gave the model a spectrum, each channel has its own flux. Else it takes the band that
    holds it, or the nearest. Every correlation is written, and a Stokes plane with no model is
    zero. Rows of other fields keep their values, or are zero in a new column. A mosaic's model
    is seen through each field's own beam.
    """
    import numpy as np

    from mrop_plugin.core.errors import OptionError
    from mrop_plugin.core.stokes import held_by
    from mrop_plugin.core.text import named
    from mrop_plugin.exporting.models import require_frame, require_model
    from mrop_plugin.io.formats import format_of
    from mrop_plugin.io.ms.columns import check_column, write_column
    from mrop_plugin.io.ms.leftovers import clear_leftovers
    from mrop_plugin.io.ms.metadata import has_virtual_model
    from mrop_plugin.io.ms.target import field_diameters, open_target
    from mrop_plugin.products.model import read_model
    from mrop_plugin.runtime.threads import usable_cores

    if kind := format_of(as_path(ms)):
        raise OptionError(
            f"{ms} is {kind}, and predict writes only to a Measurement Set of version 2: convert "
            "it, or use export --model."
        )
    skies = read_model(as_paths(model))
    bands, stokes = [band for sky in skies.values() for band in sky.bands], "".join(skies)
    mosaic = any(sky.mosaic for sky in skies.values())
    target = open_target(as_path(ms), "" if field is None else str(field).strip(), stokes, mosaic)
    by_field = {}
    for pointing in target.pointings:
        where = pointing.centre, pointing.aim, partial(field_diameters, target, pointing.field)
        by_field[pointing.field] = {plane: sky.for_data(*where) for plane, sky in skies.items()}
        data = f"field {pointing.field} of {target.path}"
        remedy = "give a model of this field, or choose another --field"
        for sky in by_field[pointing.field].values():
            require_model(sky, data, pointing.centre, [pointing.aim], remedy)
    for sky, setup in product(skies.values(), target.used.values()):
        require_frame(sky, str(target.path), setup.spectral_frame)
    created = check_column(target, str(column), overwrite)
    warnings = [
        *dict.fromkeys(
            w for seen in by_field.values() for sky in seen.values() for w in sky.warnings
        ),
        *clear_leftovers(target),
    ]
    held = held_by(name for setup in target.used.values() for name in setup.correlations)
    if unseen := named(plane for plane in stokes if plane not in held):
        warnings.append(f"{target.path} has no correlation that holds Stokes {unseen}.")
    warnings += ["The model has no Stokes I, which is written as zero."] * ("I" not in stokes)
    if column == "MODEL_DATA" and has_virtual_model(target.path, by_field):
        warnings.append(
            f"{target.path} also has a virtual model of this field, which CASA uses in place of "
            "MODEL_DATA: remove it with CASA's delmod(otf=True, scr=False)."
        )
    cores = threads or usable_cores()

    def predicted(uvw: "np.ndarray", hertz: "np.ndarray", fields: "np.ndarray") -> dict[str, Any]:
        planes = {p: np.empty((len(uvw), len(hertz)), "c8") for p in stokes if p in held}
        for number, (plane, values) in product(np.unique(fields).tolist(), planes.items()):
            rows = fields == number
            values[rows] = by_field[number][plane].visibilities(uvw[rows], hertz, cores)
        return planes

    write_column(target, column, predicted)
    return PredictResult(
        path=target.path,
        column=column,
        created=created,
        field=target.field,
        models=tuple(band.path for band in bands),
        fluxes_jy=tuple(float(band.pixels.sum(dtype=float)) for band in bands),
        visibilities=target.visibilities,
        terms=max(len(sky.terms) for sky in skies.values()),
        stokes=stokes,
        warnings=tuple(warnings),
    )
