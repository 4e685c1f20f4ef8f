"""The options that an archive fixes, as `compress`, `plan` and `image` take them."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.core.errors import OptionError
from mrop_plugin.core.limits import MAX_BANDS, MAX_MEASUREMENTS, MAX_SIZE, MAX_WEIGHT_GRID, MIN_SIZE
from mrop_plugin.core.units import FREQUENCY_UNITS, Measure, parse
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Accepts, OptionGroup

_LOWEST = 1e6  # Hz: no radio line lies under it


@dataclass(frozen=True, kw_only=True)
class GridOptions(OptionGroup):
    """The options that set the image's size, its pixels and its centre."""

    size: Annotated[
        int | str | None,
        "Pixels a side; even. auto covers the primary beam to its first null, at the lowest "
        "frequency. Default: 256.",
        Accepts(MIN_SIZE, MAX_SIZE, word="auto"),
    ] = None
    cell: shared.Cell = None
    centre: Annotated[
        str | None,
        "The image's centre, such as '12h01m53s -18d52m01s', or in degrees '180.47 -18.867'. "
        "Default: the phase centre.",
    ] = None


@dataclass(frozen=True, kw_only=True)
class SensingOptions(OptionGroup):
    """The options that choose the sensing model, its size, its averaging and its rounding."""

    sensing: Annotated[
        str | None,
        "Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty, "
        "classical, or one that a plugin adds. Default: auto, which is averaged or mrop, "
        "whichever is smaller at a noise factor of 1.05 or at the size that you give.",
    ] = None
    measurements: Annotated[
        int | None,
        "D, the complex numbers to keep for each band. Default: chosen by auto, or else the "
        "number of pixels.",
        Accepts(1, MAX_MEASUREMENTS),
    ] = None
    max_noise: Annotated[
        float | None,
        "Choose the smallest D whose noise factor is at most this.",
        Accepts(minimum=1),
    ] = None
    quantise: Annotated[
        float | None,
        "Round each measurement to steps of this many of its standard deviations; 0 keeps floats. "
        "Default: 0.5, which adds 1% to the noise.",
        Accepts(0, 4),
    ] = None
    projections: Annotated[
        int | None, "P, the projections of each batch.", Accepts(1, MAX_MEASUREMENTS)
    ] = None
    modulations: Annotated[
        int | None, "M, the modulations of mrop; D = P × M.", Accepts(1, MAX_MEASUREMENTS)
    ] = None
    modulation: Annotated[
        str | None,
        "How mrop sums batches. Dense, with --average 0, is the paper's. Default: sparse.",
        Accepts(choices=("sparse", "dense")),
    ] = None
    average: Annotated[
        float | None,
        "For mrop and averaged: join the samples of a baseline that lie within this many uv "
        "cells of each other; 0 for none. Default: 0.5.",
        Accepts(0, 1),
    ] = None
    max_interval: Annotated[
        Measure | None,
        "No bin lasts longer, such as 60s, so that selfcal can solve for gains that often. "
        "Default: no limit.",
    ] = None
    normalise_batches: Annotated[
        bool, "For crop: scale each batch's weights to equal noise, as the paper does."
    ] = False
    seed: shared.Seed = None


@dataclass(frozen=True, kw_only=True)
class WeightOptions(OptionGroup):
    """The options that set the imaging weights."""

    weighting: Annotated[
        str | None,
        "Imaging weights. Default: briggs.",
        Accepts(choices=("briggs", "uniform", "natural")),
    ] = None
    robust: Annotated[float | None, "Briggs's robustness. Default: 0.", Accepts(-10, 10)] = None
    weight_grid: Annotated[
        int | None,
        "Count the density of samples in cells this many times narrower than a uv cell. "
        "Default: 1.",
        Accepts(1, MAX_WEIGHT_GRID),
    ] = None


@dataclass(frozen=True, kw_only=True)
class BinOptions(OptionGroup):
    """The selections that also work on an archive's bins."""

    spw: Annotated[
        str | int | None, "Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63."
    ] = None
    scan: Annotated[str | int | None, "Scans as in CASA, such as 1,3~7."] = None
    antenna: Annotated[
        str | int | None, "Antennas and baselines as in CASA, such as !A05 or ea01&ea02;ea03."
    ] = None
    timerange: Annotated[
        str | None,
        "Times in UTC as in CASA, such as 2024/03/01/09:14:00~09:54:00 or >22:00:00. A ! in front "
        "leaves them out.",
    ] = None


@dataclass(frozen=True, kw_only=True)
class DataOptions(BinOptions):
    """The options that select the data to read, and split them into bands."""

    data_column: Annotated[
        str | None, "Column to read. Default: CORRECTED_DATA if it is there, else DATA."
    ] = None
    field: shared.Field = None
    uvrange: Annotated[
        str | None,
        "Baseline lengths as in CASA, such as 0~5km or >2klambda.",
    ] = None
    stokes: Annotated[
        str | None,
        "Stokes planes: I, IQUV, or any others of those, such as QU. Default: I; or to image an "
        "archive, all that it keeps.",
    ] = None
    clip: Annotated[
        float | None,
        "Leave out samples that lie this many standard deviations from their neighbours in "
        "time and frequency; 6 is usual. Default: count them, and keep them.",
        Accepts(2, 1e6),
    ] = None
    bands: Annotated[
        int | None,
        "Split the selected channels into this many sub-bands, each with its own measurements "
        "and image. Default: 1.",
        Accepts(1, MAX_BANDS),
    ] = None


@dataclass(frozen=True, kw_only=True)
class CubeOptions(OptionGroup):
    """The options for a spectral-line cube."""

    cube: Annotated[
        bool,
        "Keep every channel, averaging only in time. Each product of image is then one FITS cube. "
        "An archive remembers it.",
    ] = False
    frame: Annotated[
        str | None,
        "Put a cube's channels in this frame, for each time. Default: the set's own.",
        Accepts(choices=("lsrk", "bary")),
    ] = None
    rest_frequency: Annotated[
        Measure | None,
        "Of a cube's line, such as 1420.405752MHz. Default: what the set's SOURCE table says.",
    ] = None

    def rest(self) -> float | None:
        """That frequency in Hz."""
        if self.rest_frequency is None:
            return None
        if (hertz := parse(self.rest_frequency, FREQUENCY_UNITS, "--rest-frequency")) < _LOWEST:
            raise OptionError(
                f"--rest-frequency cannot be {hertz:g} Hz: give a unit, as in 1420.405752MHz."
            )
        return hertz


@dataclass(frozen=True, kw_only=True)
class ArchiveOptions(OptionGroup):
    """All the groups of options that an archive fixes."""

    grid: GridOptions = GridOptions()
    sensing: SensingOptions = SensingOptions()
    weights: WeightOptions = WeightOptions()
    data: DataOptions = DataOptions()
    line: CubeOptions = CubeOptions()
