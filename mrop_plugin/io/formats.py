"""Which format a file of visibilities has, from its first bytes or the files in its folder."""

from contextlib import suppress
from pathlib import Path

UVFITS, MSV4 = "UVFITS", "a Measurement Set of version 4"

# Those that are not read, with how to convert them.
_BY_PYUVDATA = "convert it to UVFITS with pyuvdata"
_OTHER_FILES = {
    b"\x89HDF": f"is an HDF5 file, such as UVH5: {_BY_PYUVDATA}",
    b"\x1f\x8b": "is compressed with gzip: unpack it first",
    b"\xfd7zXZ": "is compressed with xz: unpack it first",
}
_OTHER_FOLDERS = {
    "visdata": f"is in Miriad's format: {_BY_PYUVDATA}, or with Miriad's fits",
    "ASDM.xml": "is an ASDM: convert it with CASA's importasdm",
}


def format_of(path: Path) -> str | None:
    """`UVFITS` for any FITS file, `MSV4` for any zarr store, and otherwise None."""
    if any(_is_file(path / name) for name in ("zarr.json", ".zgroup")):
        return MSV4
    return UVFITS if _start(path).startswith(b"SIMPLE  =") else None


def unread_format(path: Path) -> str:
    """What it is and how to convert it, if its format is known and not read; or else nothing."""
    start = _start(path)
    said = [text for magic, text in _OTHER_FILES.items() if start.startswith(magic)]
    said += [text for name, text in _OTHER_FOLDERS.items() if _is_file(path / name)]
    return f"{path} {said[0]}." if said else ""


def _is_file(path: Path) -> bool:
    with suppress(OSError):
        return path.is_file()
    return False


def _start(path: Path) -> bytes:
    if _is_file(path):
        with suppress(OSError), path.open("rb") as file:
            return file.read(16)
    return b""
