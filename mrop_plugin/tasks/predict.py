"""`mrop predict`: a model's visibilities, into a column of a Measurement Set."""

from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path
from typing import Annotated

from mrop_plugin.files import PathLike, Paths, as_path, as_paths
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import command
from mrop_plugin.options.result import Result


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class PredictResult(Result):
    """`models` and `fluxes_jy` have an entry for each band, by rising frequency.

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
        "FITS images in Jy/pixel, one for each band; or the prefix of PREFIX-model.fits or "
        "PREFIX-0000-model.fits and so on.",
    ],
    column: Annotated[str, "The column to write."] = "MODEL_DATA",
    field: shared.Field = None,
    threads: shared.Threads = None,
    overwrite: Annotated[bool, "Replace the field's rows of the column if it exists."] = False,
) -> PredictResult:
    """Write a model image's visibilities into a Measurement Set.

    If `image` gave the model a spectrum, each channel has its own flux. Else it takes the band that
    holds it, or the nearest. Parallel hands get Stokes I, and cross hands zero. Rows of other
    fields keep their values, or are zero in a new column.
    """
    from mrop_plugin.execution.threads import usable_cores
    from mrop_plugin.ms.centres import require_model_centre
    from mrop_plugin.ms.columns import check_column, write_column
    from mrop_plugin.ms.leftovers import clear_leftovers
    from mrop_plugin.ms.metadata import has_virtual_model
    from mrop_plugin.ms.target import open_target
    from mrop_plugin.products.model import read_model

    sky = read_model(as_paths(model))
    target = open_target(as_path(ms), "" if field is None else str(field).strip())
    for band, (number, centre) in product(sky.bands, target.centres.items()):
        data = f"field {number} of {target.path}"
        remedy = "give a model of this field, or choose another --field"
        require_model_centre(band.path, band.centre, band.cell, data, centre, remedy)
    created = check_column(target, str(column), overwrite)
    warnings = [*sky.warnings, *clear_leftovers(target)]
    if column == "MODEL_DATA" and has_virtual_model(target.path, target.centres):
        warnings.append(
            f"{target.path} also has a virtual model of this field, which CASA uses in place of "
            "MODEL_DATA: remove it with CASA's delmod(otf=True, scr=False)."
        )
    write_column(target, column, partial(sky.visibilities, threads=threads or usable_cores()))
    return PredictResult(
        path=target.path,
        column=column,
        created=created,
        field=target.field,
        models=tuple(band.path for band in sky.bands),
        fluxes_jy=tuple(float(band.pixels.sum(dtype=float)) for band in sky.bands),
        visibilities=target.visibilities,
        terms=len(sky.terms),
        warnings=tuple(warnings),
    )
