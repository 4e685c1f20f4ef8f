"""What each cab gives to later steps, beyond its options.

Stimela's formula parser runs out of stack at about four nested calls, so a long formula is split
into hidden outputs.
"""

from collections.abc import Callable
from typing import Any

from mrop_plugin.core.stokes import PLANES

Schema = dict[str, Any]

# A command's closing lines are read as they pass: the value is the pattern's first group.
_PRINTED = {
    "check": [("picture", "str", "The path of the picture.", r"^Picture +(.+)")],
    "compress": [
        ("noise-factor", "float", "The archive's noise factor.", r"^Noise factor +([\d.]+)"),
    ],
    "plan": [
        ("recommended-sensing", "str", "The model to use.", r"^Recommended +--sensing (\S+)"),
        (
            "recommended-measurements",
            "int",
            "The D to use. Unset for a model of fixed size, so refer to it with IFSET.",
            r"^Recommended +--sensing \S+ --measurements (\d+)",
        ),
    ],
    "simulate": [
        ("image-size", "int", "The size to image with.", r"^Image it with +--size (\d+)"),
        ("image-cell", "str", "The cell to image with.", r"^Image it with .* --cell (\S+)"),
    ],
}


def outputs(command: str) -> dict[str, Schema]:
    printed = {
        name: {"info": info, "dtype": dtype, "required": False}
        for name, dtype, info, _ in _PRINTED.get(command, [])
    }
    if command == "selfcal":
        # Its input `gains` is what to start from.
        return _image_files(str) | {
            "solved-gains": _file("The gains, for image and export.", '"{current.out}-gains.npz"'),
            "gains-table": _file(
                "The gains for CASA's applycal, if the archives are of one set.",
                '"{current.out}-gains.cal"',
                dtype="Directory",
                must_exist=False,
            ),
            "gains-picture": _file("The picture of the gains.", _drawn("gains")),
        }
    return _image_files(_unless_dirty_only) if command == "image" else printed


def wranglers(command: str) -> dict[str, list[str]]:
    """What Stimela is to do with the lines that `command` prints."""
    printed = _PRINTED.get(command, [])
    return {
        "^Warning: ": ["SEVERITY:WARNING"],
        **{pattern: [f"PARSE_OUTPUT:{name}:1:{dtype}"] for name, dtype, _, pattern in printed},
        # Last, since Stimela cannot search a line again once ERROR has marked it.
        "^Error: (?P<cause>.*)": ["ERROR:{cause}"],
    }


def _image_files(solved: Callable[[str], str]) -> dict[str, Schema]:
    """`solved` wraps the formula of a file that needs a model."""
    # An archive sets the bands and the Stokes planes, so only the files can tell their names.
    # Stimela removes the markers before the step runs: any that is there afterwards is this run's.
    numbered = '"{current.out}-[0-9][0-9][0-9][0-9]"'
    letters = ("", *(f"-{plane}" for plane in PLANES))
    cases = (f'EXISTS("{{current.stem}}{letter}-dirty.fits"), "{letter}"' for letter in letters)
    several = "EXISTS(current.mfs-dirty) or EXISTS(current.mfs-psf)"
    return {
        "mfs-dirty": _marker("MFS-dirty"),
        "mfs-psf": _marker("MFS-psf"),
        "only-dirty": _marker("dirty"),
        "stem": _hidden(f'IF({several}, "{{current.out}}-MFS", current.out)'),
        "band-stems": _hidden(f"IF(current.stem == current.out, current.out, {numbered})"),
        "letter": _hidden(f'CASES({", ".join(cases)}, "")'),
        "letters": _hidden(f'IF(current.letter == "", "", "-[{PLANES}]")'),
        "dirty": _file("The dirty image; MFS for several bands.", _fits("dirty")),
        "psf": _file("The PSF; MFS for several bands.", _fits("psf", letter="")),
        "model": _file("The model; MFS for several bands.", solved(_fits("model"))),
        "residual": _file("The residual; MFS for several bands.", solved(_fits("residual"))),
        "image": _file("The restored image; MFS for several bands.", solved(_fits("image"))),
        "noise": _file(
            "The local noise, but for a cube; MFS for several bands.",
            solved(_fits("noise")),
            must_exist=False,
        ),
        "continuum-image": _file(
            "The restored continuum of a cube, if it was taken out.",
            solved('"{current.out}-continuum{current.letter}-image.fits"'),
            must_exist=False,
        ),
        "models": _file(
            "The model of each band and Stokes plane, for predict.",
            solved('GLOB("{current.band-stems}{current.letters}-model.fits")'),
            dtype="List[File]",
        ),
        "sources": _file(
            "Each band's points, as a source list in WSClean's format.",
            solved('GLOB("{current.band-stems}-sources.txt")'),
            dtype="List[File]",
            must_exist=False,  # only Stokes I has any
        ),
        "catalogue": _file(
            "The points with their errors, as a table for astropy, unless bands are solved alone.",
            solved('"{current.out}-sources.ecsv"'),
            must_exist=False,
        ),
        "outside": _file(
            "The models of the sources outside the image, if any were found.",
            solved('"{current.out}-outside.fits"'),
            must_exist=False,
        ),
        "pbcor": _file(
            "The restored image over the primary beam; MFS for several bands.",
            solved(f"IFSET(current.primary-beam, {_fits('pbcor')})"),
        ),
        # The data decide whether these two are made, so a step cannot be sure of them.
        "alpha": _file(
            "The spectral index, if the sky has two terms or more.",
            solved('"{current.out}-alpha.fits"'),
            must_exist=False,
        ),
        "polint": _file(
            "The polarised intensity, if Q and U are imaged; MFS for several bands.",
            solved(_fits("polint", letter="")),
            must_exist=False,
        ),
        "against-residual": _file(
            "The residual against the uncompressed data; MFS for several bands.",
            f"IFSET(current.against, {_fits('against')})",
        ),
        "summary": _file("The summary picture.", _drawn("summary")),
    }


def _drawn(name: str) -> str:
    return f'IF(current.no-picture, UNSET, "{{current.out}}-{name}.png", UNSET)'


def _hidden(formula: str) -> Schema:
    return {"category": "Hidden", "dtype": "str", "implicit": f"={formula}"}


def _marker(ending: str) -> Schema:
    return {
        **_hidden(f'"{{current.out}}-{ending}.fits"'),
        "dtype": "File",
        "must_exist": False,
        "path_policies": {"remove_if_exists": True},
    }


def _file(info: str, formula: str, dtype: str = "File", must_exist: bool = True) -> Schema:
    return {"info": info, "dtype": dtype, "implicit": f"={formula}", "must_exist": must_exist}


def _fits(kind: str, letter: str = "{current.letter}") -> str:
    return f'"{{current.stem}}{letter}-{kind}.fits"'


def _unless_dirty_only(formula: str) -> str:
    # IF's fourth argument is for a condition that is not yet known when the recipe is checked.
    return f"IF(current.dirty-only, UNSET, {formula}, UNSET)"
