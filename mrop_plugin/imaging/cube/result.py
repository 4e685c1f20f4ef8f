"""What `mrop image` returns for a cube."""

from dataclasses import dataclass

from mrop_plugin.core.units import LIGHT_SPEED
from mrop_plugin.imaging.result import ImageResult


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class CubeResult(ImageResult):
    """The spectral-line cube that `image` made, with its files and its figures.

    Its arrays are [channel, y, x], by rising frequency, and are read from their files as needed.
    Its flux is the mean over the channels, and its noises and χ² are their medians. It has no
    `bands`, and does not list its points.

    Attributes:
        channels: The number of planes in the cube.
        first_frequency_hz: The frequency of the first plane.
        channel_width_hz: The step from one plane to the next.
        spectral_frame: The frame of those frequencies, if it is known.
        rest_frequency_hz: The line's rest frequency, if it is known.
        solved_channels: How many planes had more than noise.
        line_free: The channels that any continuum was fitted on, as --spw takes them.
        line_free_channels: Their places in the cube.
        continuum: The images of the continuum, if it was taken out.
    """

    channels: int
    first_frequency_hz: float
    channel_width_hz: float
    spectral_frame: str | None
    rest_frequency_hz: float | None
    solved_channels: int
    line_free: str | None = None
    line_free_channels: tuple[int, ...] = ()
    continuum: ImageResult | None = None

    def _lines(self) -> list[tuple[str, str]]:
        width, rest = f"{self.channel_width_hz / 1e3:.6g} kHz", self.rest_frequency_hz
        width += f" ({self.channel_width_hz / rest * LIGHT_SPEED / 1e3:.3g} km/s)" if rest else ""
        frame = self.spectral_frame or "in no known frame"
        first = f"from {self.first_frequency_hz / 1e6:.9g} MHz, {frame}"
        lines = [("Cube", f"{self.channels:,} channels of {width}, {first}")]
        lines += [("Rest frequency", f"{(rest or 0) / 1e6:.10g} MHz")] * bool(rest)
        solved = f"{self.solved_channels:,} channel(s) hold more than noise"
        lines += [("Line", solved)] * (self.model is not None)
        if continuum := self.continuum:
            free = f"{len(self.line_free_channels):,} channels, {self.line_free}"
            where = f"{continuum.flux_jy or 0:.4g} Jy, in {continuum.paths['image']}"
            lines += [("Line-free", free), ("Continuum", where)]
        return [*super()._lines(), *lines]
