"""The options that several commands share."""

from typing import Annotated

from mrop_plugin.limits import MAX_BANDS, MAX_MEASUREMENTS, MAX_SIZE, MAX_WEIGHT_GRID, MIN_SIZE
from mrop_plugin.options.declaration import Option, Paths
from mrop_plugin.units import Measure

MeasurementSets = Annotated[
    Paths, Option("path", "Measurement Sets that share one phase centre.", many=True)
]

# The image
Size = Annotated[
    int | None,
    Option("int", "Pixels a side; even. Default: 256.", minimum=MIN_SIZE, maximum=MAX_SIZE),
]
Cell = Annotated[
    Measure | None,
    Option(
        "text",
        "Pixel size, such as 4arcsec (also asec, mas, arcmin, deg; a bare number is arcsec). "
        "Default: a super-resolution of 1.5.",
    ),
]
Bands = Annotated[
    int | None,
    Option(
        "int",
        "Split the selected channels into this many sub-bands, each with its own measurements "
        "and image. Default: 1.",
        minimum=1,
        maximum=MAX_BANDS,
    ),
]

# Weights
WeightingScheme = Annotated[
    str | None,
    Option("text", "Imaging weights. Default: briggs.", choices=("briggs", "uniform", "natural")),
]
Robust = Annotated[
    float | None, Option("float", "Briggs's robustness. Default: 0.", minimum=-10, maximum=10)
]
WeightGrid = Annotated[
    int | None,
    Option(
        "int",
        "Count the density of samples in cells this many times narrower than a uv cell. "
        "Default: 1.",
        minimum=1,
        maximum=MAX_WEIGHT_GRID,
    ),
]

# Selection
DataColumn = Annotated[
    str | None, Option("text", "Column to read. Default: CORRECTED_DATA if it is there, else DATA.")
]
Field = Annotated[
    str | int | None, Option("text", "Field, by name or number. Needed if there are several.")
]
Spw = Annotated[
    str | int | None,
    Option("text", "Spectral windows and channels as in CASA, such as 0~3,5:10~50;60~63."),
]
Scan = Annotated[str | int | None, Option("text", "Scans as in CASA, such as 1,3~7.")]
UvRange = Annotated[
    str | None, Option("text", "Baseline lengths as in CASA, such as 0~5km or >2klambda.")
]
Clip = Annotated[
    float | None,
    Option(
        "float",
        "Leave out samples that lie this many standard deviations from their neighbours in time "
        "and frequency; 6 is usual. Default: count them, and keep them.",
        minimum=2,
        maximum=1e6,
    ),
]

# Sensing
Sensing = Annotated[
    str | None,
    Option(
        "text",
        "Sensing model: auto, mrop, crop, irop, gaussian, averaged, bda, subsampled, dirty, "
        "classical, or one that a plugin adds. Default: auto, which is averaged where that leaves "
        "no more than D values, else mrop.",
    ),
]
Measurements = Annotated[
    int | None,
    Option(
        "int",
        "D, the complex numbers to keep for each band. Default: the number of pixels.",
        minimum=1,
        maximum=MAX_MEASUREMENTS,
    ),
]
MaxNoise = Annotated[
    float | None,
    Option("float", "Choose the smallest D whose noise factor is at most this.", minimum=1),
]
Projections = Annotated[
    int | None,
    Option("int", "P, the projections of each batch.", minimum=1, maximum=MAX_MEASUREMENTS),
]
Modulations = Annotated[
    int | None,
    Option("int", "M, the modulations of mrop; D = P × M.", minimum=1, maximum=MAX_MEASUREMENTS),
]
Modulation = Annotated[
    str | None,
    Option(
        "text",
        "How mrop sums batches. Dense, with --average 0, is the paper's. Default: sparse.",
        choices=("sparse", "dense"),
    ),
]
Average = Annotated[
    float | None,
    Option(
        "float",
        "For mrop and averaged: join the samples of a baseline that lie within this many uv cells "
        "of each other; 0 for none. Default: 0.5.",
        minimum=0,
        maximum=1,
    ),
]
NormaliseBatches = Annotated[
    bool, Option("flag", "For crop: scale each batch's weights to equal noise, as the paper does.")
]
Seed = Annotated[
    int | None,
    Option("int", "Seed of the random numbers. Default: 0.", minimum=0, maximum=2**63 - 1),
]

# The machine
Threads = Annotated[
    int | None,
    Option("int", "Threads to use. Default: all usable cores.", minimum=1, maximum=4096),
]
Memory = Annotated[Measure, Option("text", "Budget for blocks and caches, such as 500MB.")]
Scheduler = Annotated[
    str | None, Option("text", "Address of a dask.distributed scheduler to run on.")
]
Overwrite = Annotated[bool, Option("flag", "Replace the output if it exists.")]
