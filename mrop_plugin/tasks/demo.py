"""`mrop demo`: the whole job on a simulated observation."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.compression.description import ArchiveInfo
from mrop_plugin.core.errors import OutputError
from mrop_plugin.core.files import PathLike, as_path, writing
from mrop_plugin.core.publishing import NOTHING_REPLACED
from mrop_plugin.imaging.result import ImageResult
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import command
from mrop_plugin.options.result import Result, html_picture
from mrop_plugin.tasks.compress import compress
from mrop_plugin.tasks.image import image
from mrop_plugin.tasks.simulate import SimulateResult, simulate


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class DemoResult(Result):
    """The result of each step of `demo`, and the model's SNR in dB against the true sky."""

    simulation: SimulateResult
    archive: ArchiveInfo
    image: ImageResult
    snr_db: float

    def _lines(self) -> list[tuple[str, str]]:
        truth = f"SNR {self.snr_db:.1f} dB against a sky of {self.simulation.flux_jy:.4g} Jy"
        return [
            ("Simulated", f"{self.simulation.path} ({self.simulation.array})"),
            ("Archive", str(self.archive.path)),
            *self.image._lines(),
            ("Truth", truth),
        ]

    def _repr_html_(self) -> str:
        return super()._repr_html_() + html_picture(self.image.figure)


@command
def demo(
    *,
    out: Annotated[
        PathLike, "Folder for the demo's files, which replace an earlier demo's."
    ] = "mrop-demo",
    threads: shared.Threads = None,
) -> DemoResult:
    """Simulate a radio galaxy with the VLA, compress it with MROP, and image the archive."""
    from mrop_plugin.imaging.band_warnings import PARTIAL_LIST
    from mrop_plugin.simulation.metrics import snr

    folder = as_path(out)
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
    try:
        observed = simulate(
            out=folder / "demo.ms",
            integrations=1800,
            integration_time=12,
            threads=threads,
            overwrite=True,
        )
        archive = compress(
            observed.path,
            out=folder / "demo.mrop",
            size=observed.size,
            cell=observed.cell_arcsec,
            sensing="mrop",
            max_noise=1.2,
            threads=threads,
            overwrite=True,
        )
        imaged = image(archive.path, out=folder / "demo", threads=threads)
    except OutputError as error:
        # That is true of the step that failed, but not of those before it.
        raise OutputError(str(error).removesuffix(NOTHING_REPLACED)) from error
    assert imaged.model is not None
    return DemoResult(
        simulation=observed,
        archive=archive,
        image=imaged,
        snr_db=snr(imaged.model, observed.sky),
        # Its galaxy is meant to be extended.
        warnings=tuple(text for text in imaged.warnings if PARTIAL_LIST not in text),
    )
