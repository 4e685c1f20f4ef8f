"""Which planes of a model serve for an archive."""

from collections.abc import Mapping, Sequence

from mrop_plugin.archive.contents import Contents
from mrop_plugin.archive.described import diameters_of
from mrop_plugin.core.errors import DataError
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.text import named
from mrop_plugin.products.model import SkyModel


def models_for(
    contents: Contents, skies: Mapping[str, SkyModel], stokes: str, option: str
) -> dict[str, SkyModel]:
    """Those of the `skies`, which that `option` gave, that are of the `stokes`.

    It refuses a model of another field, or one that has none of those planes.
    """
    if not skies:
        return {}
    if not (used := {plane: sky for plane, sky in skies.items() if plane in stokes}):
        raise DataError(
            f"{option} has none of the Stokes planes of {contents.path}: give a model of "
            f"{named(stokes)}."
        )
    seen = {plane: as_seen(sky, contents) for plane, sky in used.items()}
    observation, remedy = contents.metadata.observation, "give a model of this field"
    for sky in seen.values():
        require_model(sky, str(contents.path), observation.centre, observation.aims, remedy)
        require_frame(sky, str(contents.path), observation.spectral_frame)
    return seen


def require_frame(sky: SkyModel, data: str, frame: str | None) -> None:
    """Refuse a cube whose channels are not in the `frame` of the `data`."""
    if sky.line and frame and sky.line.frame not in (None, frame):
        raise DataError(
            f"The channels of {sky.line.path} are in {sky.line.frame}, and those of {data} in "
            f"{frame}, so its line would be misplaced: give only its continuum's model, or a cube "
            "that was made with no --frame."
        )


def as_seen(sky: SkyModel, contents: Contents) -> SkyModel:
    """The `sky` as that archive's data hold it."""
    observation = contents.metadata.observation
    return sky.for_data(observation.centre, observation.aims[0], lambda: diameters_of(contents))


def require_model(
    sky: SkyModel, data: str, centre: Direction, aims: Sequence[Direction], remedy: str
) -> None:
    """Refuse a `sky` that is not of the `data`, for which it has been made ready."""
    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.io.ms.centres import require_model_centre

    if sky.pointed and not sky.pointed.numbers:
        raise DataError(
            f"{sky.bands[0].path} is a mosaic, and none of its pointings is that of {data}, "
            f"{aims[0]}: {remedy}."
        )
    for band in () if sky.mosaic else sky.bands:
        require_model_centre(band, data, centre, aims, remedy)
