"""The options that an archive fixes, as `compress`, `plan` and `image` take them."""

from dataclasses import dataclass
from typing import Annotated

from mrop_plugin.limits import MAX_BANDS, MAX_MEASUREMENTS, MAX_SIZE, MAX_WEIGHT_GRID, MIN_SIZE
from mrop_plugin.options import shared
from mrop_plugin.options.declaration import Group, Option


@dataclass(frozen=True)
class GridOptions(Group):
    size: Annotated[
        int | None,
        Option("int", "Pixels a side; even. Default: 256.", minimum=MIN_SIZE, maximum=MAX_SIZE),
    ] = None
    cell: shared.Cell = None


@dataclass(frozen=True)
class SensingOptions(Group):
    sensing: Annotated[
        str | None,
        Option(
            "text",
            "Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty, "
            "classical, or one that a plugin adds. Default: auto, which is averaged where that "
            "leaves no more than D values, else mrop.",
        ),
    ] = None
    measurements: Annotated[
        int | None,
        Option(
            "int",
            "D, the complex numbers to keep for each band. Default: the number of pixels.",
            minimum=1,
            maximum=MAX_MEASUREMENTS,
        ),
    ] = None
    max_noise: Annotated[
        float | None,
        Option("float", "Choose the smallest D whose noise factor is at most this.", minimum=1),
    ] = None
    projections: Annotated[
        int | None,
        Option("int", "P, the projections of each batch.", minimum=1, maximum=MAX_MEASUREMENTS),
    ] = None
    modulations: Annotated[
        int | None,
        Option(
            "int", "M, the modulations of mrop; D = P × M.", minimum=1, maximum=MAX_MEASUREMENTS
        ),
    ] = None
    modulation: Annotated[
        str | None,
        Option(
            "text",
            "How mrop sums batches. Dense, with --average 0, is the paper's. Default: sparse.",
            choices=("sparse", "dense"),
        ),
    ] = None
    average: Annotated[
        float | None,
        Option(
            "float",
            "For mrop and averaged: join the samples of a baseline that lie within this many uv "
            "cells of each other; 0 for none. Default: 0.5.",
            minimum=0,
            maximum=1,
        ),
    ] = None
    normalise_batches: Annotated[
        bool,
        Option("flag", "For crop: scale each batch's weights to equal noise, as the paper does."),
    ] = False
    seed: shared.Seed = None


@dataclass(frozen=True)
class WeightOptions(Group):
    weighting: Annotated[
        str | None,
        Option(
            "text", "Imaging weights. Default: briggs.", choices=("briggs", "uniform", "natural")
        ),
    ] = None
    robust: Annotated[
        float | None, Option("float", "Briggs's robustness. Default: 0.", minimum=-10, maximum=10)
    ] = None
    weight_grid: Annotated[
        int | None,
        Option(
            "int",
            "Count the density of samples in cells this many times narrower than a uv cell. "
            "Default: 1.",
            minimum=1,
            maximum=MAX_WEIGHT_GRID,
        ),
    ] = None


@dataclass(frozen=True)
class DataOptions(Group):
    data_column: Annotated[
        str | None,
        Option("text", "Column to read. Default: CORRECTED_DATA if it is there, else DATA."),
    ] = None
    field: shared.Field = None
    spw: Annotated[
        str | int | None,
        Option("text", "Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63."),
    ] = None
    scan: Annotated[str | int | None, Option("text", "Scans as in CASA, such as 1,3~7.")] = None
    uvrange: Annotated[
        str | None, Option("text", "Baseline lengths as in CASA, such as 0~5km or >2klambda.")
    ] = None
    clip: Annotated[
        float | None,
        Option(
            "float",
            "Leave out samples that lie this many standard deviations from their neighbours in "
            "time and frequency; 6 is usual. Default: count them, and keep them.",
            minimum=2,
            maximum=1e6,
        ),
    ] = None
    bands: Annotated[
        int | None,
        Option(
            "int",
            "Split the selected channels into this many sub-bands, each with its own measurements "
            "and image. Default: 1.",
            minimum=1,
            maximum=MAX_BANDS,
        ),
    ] = None


@dataclass(frozen=True)
class ArchiveOptions(Group):
    grid: GridOptions = GridOptions()
    sensing: SensingOptions = SensingOptions()
    weights: WeightOptions = WeightOptions()
    data: DataOptions = DataOptions()
