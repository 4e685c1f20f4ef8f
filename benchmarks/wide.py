"""A deep field over a wide band, through the primary beam: the defaults beside WSClean's."""

from pathlib import Path
from typing import Any

from benchmarks.deep import Scale, deep_field
from benchmarks.processes import Cost, mrop, wsclean
from benchmarks.scoring import score
from mrop_plugin.tasks.simulate import SimulateResult

BANDS = 8
FULL = Scale(size=1024, sources=1000, integrations=120, channels=64, noise_jy=3e-6)
WHOLE_BEAM = Scale(size=512, sources=150, integrations=60, channels=64, noise_jy=1e-5)
TINY = Scale(size=128, sources=20, integrations=12, channels=16, noise_jy=3e-5)

# Each array's band in Hz, and its pixel in arcsec.
SETUPS = {"meerkat": (0.9e9, 1.67e9, 1.6), "vla": (2e9, 4e9, 0.45)}


def wide(folder: Path, scale: Scale = FULL) -> None:
    # numba must first compile the kernels that such a field needs.
    _ours(wide_field(folder, "vla", TINY), folder / "warm-up")
    for array in SETUPS:
        _compare(array, wide_field(folder, array, scale), scale)
    core = wide_field(folder, "meerkat", WHOLE_BEAM, cell=12, radius=500)
    _compare("meerkat-core", core, WHOLE_BEAM)


def _compare(name: str, field: SimulateResult, scale: Scale) -> None:
    """Ours is the median of three runs, one before WSClean's and two after."""
    ours, theirs = (field.path.with_name(f"wide-{name}-{imager}") for imager in ("mrop", "wsclean"))
    first, peer = _ours(field, ours), _theirs(field, theirs)
    costs = sorted([first, _ours(field, ours), _ours(field, ours)], key=lambda cost: cost.seconds)
    columns = {}
    for imager, prefix, cost in (("mrop", ours, costs[1]), ("WSClean", theirs, peer)):
        if cost:
            spent = {"Time, s": cost.seconds, "Peak memory, MB": cost.peak_bytes / 1e6}
            columns[imager] = spent | score(prefix, BANDS, field, scale.noise_jy)
    print(f"{f'{name}, {field.size} px':28}" + "".join(f"{imager:>10}" for imager in columns))
    for figure in columns["mrop"]:
        print(f"  {figure:26}" + "".join(f"{own[figure]:10.4g}" for own in columns.values()))


def wide_field(folder: Path, array: str, scale: Scale, **options: Any) -> SimulateResult:
    low, high, cell = SETUPS[array]
    return deep_field(
        folder / f"wide-{array}.ms",
        array,
        scale,
        frequency=(low + high) / 2,
        channel_width=(high - low) / scale.channels,
        spectral_index=-0.7,
        index_spread=0.35,
        primary_beam="auto",
        weight_spread=0.2,
        flagged=0.1,
        **{"cell": cell} | options,
    )


def _ours(field: SimulateResult, prefix: Path) -> Cost:
    archive = prefix.with_suffix(".mrop")
    options = "--size", field.size, "--cell", field.cell_arcsec, "--bands", BANDS
    first, _ = mrop("compress", field.path, "--out", archive, "--overwrite", *options)
    second, _ = mrop("image", archive, "--out", prefix)
    return first + second


def _theirs(field: SimulateResult, prefix: Path) -> Cost | None:
    grid = "-size", field.size, field.size, "-scale", f"{field.cell_arcsec}asec"
    joined = f"-reorder -weight briggs 0 -channels-out {BANDS} -join-channels -fit-spectral-pol 4"
    depth = "-niter 1000000 -auto-mask 4"
    return wsclean(*grid, *joined.split(), "-name", prefix, field.path, depth=depth)
