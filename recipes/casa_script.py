"""CASA and mrop-plugin in one process: split, compress, image, importfits and imstat.

    python recipes/casa_script.py
    python recipes/casa_script.py obs.ms --field 3C391 --size 256 --cell 4arcsec

With no Measurement Set it simulates one. It needs `pip install casatasks casadata six`.
"""

import argparse
import math
import shutil
from pathlib import Path

import mrop_plugin


def main() -> None:
    given = arguments()
    folder = given.out.absolute()
    folder.mkdir(parents=True, exist_ok=True)
    configure_casa(folder)
    from casatasks import imhead, importfits, imstat, split

    ms = given.ms or simulated(folder, given.size, given.cell)
    target = folder / "split.ms"
    if ms.resolve() == target.resolve():
        raise SystemExit(f"{target} is replaced by every run: choose another --out.")
    shutil.rmtree(target, ignore_errors=True)
    split(vis=str(ms), outputvis=str(target), field=given.field, datacolumn=given.data_column)

    archive = mrop_plugin.compress(
        target,
        out=folder / "target.mrop",
        size=given.size,
        cell=given.cell,
        stokes=given.stokes,
        overwrite=True,
    )
    result = mrop_plugin.image(archive.path, out=folder / "target")
    print(repr(result))

    restored, model = (str(folder / f"target.{kind}") for kind in ("image", "model"))
    importfits(fitsimage=str(result.paths["image"]), imagename=restored, overwrite=True)
    importfits(fitsimage=str(result.paths["model"]), imagename=model, overwrite=True)
    compare(result, imhead(restored), imstat(restored), imhead(model), imstat(model))
    for stokes, plane in result.planes.items():
        importfits(fitsimage=str(plane.paths["image"]), imagename=restored, overwrite=True)
        read = imhead(restored, mode="get", hdkey="crval4")
        print(f"CASA reads {plane.paths['image'].name} as Stokes {read[0]}.")
        if list(read) != [stokes]:
            raise SystemExit(f"That should be {stokes}.")


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description="Split, compress, image, and read into CASA.")
    parser.add_argument("ms", nargs="?", type=Path, help="a calibrated Measurement Set")
    parser.add_argument("--out", type=Path, default=Path("casa-work"), help="folder for the files")
    parser.add_argument("--field", default="", help="the field to split off")
    parser.add_argument("--data-column", default="data", help="data or corrected")
    parser.add_argument("--size", type=int, default=128, help="pixels a side")
    parser.add_argument("--cell", help="pixel size, such as 4arcsec")
    parser.add_argument("--stokes", default="I", help="the planes, such as IQUV")
    return parser.parse_args()


def configure_casa(folder: Path) -> None:
    """Keep CASA off the network. It reads these settings once, when casatools is imported."""
    import casadata
    from casaconfig import config

    config.measurespath = casadata.datapath
    config.datapath = [casadata.datapath]
    config.data_auto_update = config.measures_auto_update = False
    config.telemetry_enabled = config.crashreporter_enabled = False
    config.logfile = str(folder / "casa.log")


def simulated(folder: Path, size: int, cell: str | None) -> Path:
    return mrop_plugin.simulate(
        out=folder / "simulated.ms",
        size=size,
        cell=cell,
        declination=10,
        polarised=True,
        overwrite=True,
    ).path


def compare(result, header: dict, statistics: dict, model_header: dict, model_sums: dict) -> None:
    """Print what CASA reads beside what was written, and fail if they differ."""
    beam = header["restoringbeam"]
    ra, dec = (math.degrees(angle) for angle in header["refval"][:2])
    own_ra, own_dec = map(float, result.archive.phase_centre.split()[:2])
    east, north = (math.degrees(step) * 3600 for step in header["incr"][:2])
    y, x = divmod(int(result.image.argmax()), result.archive.size)
    numbers = {
        "Beam major, arcsec": (beam["major"]["value"], result.beam_major_arcsec),
        "Beam minor, arcsec": (beam["minor"]["value"], result.beam_minor_arcsec),
        "Beam angle, deg": (beam["positionangle"]["value"] % 180, result.beam_angle_deg % 180),
        "Right ascension, deg": (ra % 360, own_ra),
        "Declination, deg": (dec, own_dec),
        "Reference pixel": (header["refpix"][0], result.archive.size // 2),
        "Step in x, arcsec": (east, -result.archive.cell_arcsec),
        "Step in y, arcsec": (north, result.archive.cell_arcsec),
        "Frequency, Hz": (header["refval"][2], result.frequency_hz),
        "Peak, Jy/beam": (statistics["max"][0], result.peak_jy),
        "Peak's x": (statistics["maxpos"][0], x),
        "Peak's y": (statistics["maxpos"][1], y),
        "Model flux, Jy": (model_sums["sum"][0], result.flux_jy),
    }
    print(f"\n{'':22}{'CASA':>18}{'mrop':>18}")
    for label, (read, written) in numbers.items():
        print(f"{label:22}{read:18.9g}{written:18.9g}")
    units = header["unit"], model_header["unit"]
    print(f"CASA's units: {', '.join(units)}. The peak is at {statistics['maxposf']}.")

    wrong = [
        label
        for label, pair in numbers.items()
        if not math.isclose(*pair, rel_tol=1e-6, abs_tol=1e-6)
    ]
    wrong += ["Units"] * (units != ("Jy/beam", "Jy/pixel"))
    if wrong:
        raise SystemExit(f"CASA reads these differently: {'; '.join(wrong)}.")


if __name__ == "__main__":
    main()
