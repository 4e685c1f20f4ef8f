"""Which planes of a model serve for an archive."""

from collections.abc import Mapping

from mrop_plugin.archive.contents import Contents
from mrop_plugin.core.errors import DataError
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
    # Imported only here: imaging an archive need not wait for dask-ms to load.
    from mrop_plugin.io.ms.centres import require_model_centre

    if not (used := {plane: sky for plane, sky in skies.items() if plane in stokes}):
        raise DataError(
            f"{option} has none of the Stokes planes of {contents.path}: give a model of "
            f"{named(stokes)}."
        )
    observation, remedy = contents.metadata.observation, "give a model of this field"
    for band in (band for sky in used.values() for band in sky.bands):
        require_model_centre(band, str(contents.path), observation.centre, observation.aims, remedy)
    return {plane: sky.for_data_at(observation.centre) for plane, sky in used.items()}
