"""Draw the README's picture: python docs/draw_3c391.py vla-3c391.ms"""

import sys
import tempfile
from pathlib import Path

from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import mrop_plugin
from mrop_plugin.core.units import format_bytes

PANELS = {
    "Uncompressed": {},
    "MROP, no averaging": {"sensing": "mrop", "measurements": 18000, "average": 0},
    "The default": {"sensing": "auto"},
}


def main(ms: Path) -> None:
    figure = Figure(figsize=(10, 3.7), layout="constrained")
    for axes, (title, options) in zip(figure.subplots(1, 3), PANELS.items(), strict=True):
        with tempfile.TemporaryDirectory() as folder:
            result = mrop_plugin.image(ms, out=Path(folder, "x"), size=256, cell=4, **options)
        archive = result.archive
        price = f"{format_bytes(archive.bytes)}, noise factor {archive.noise_factor:.2f}"
        if not options:
            whole = sum(path.stat().st_size for path in ms.rglob("*") if path.is_file())
            price = f"set {format_bytes(whole)}, data column {format_bytes(archive.data_bytes)}"
        scale = PowerNorm(0.5, 0, 0.01)
        axes.imshow(result.model[78:218, 34:174], norm=scale, cmap="inferno", origin="lower")
        axes.set_title(f"{title}\n{price}", fontsize=11)
        axes.set_axis_off()
    figure.savefig(Path(__file__).parent / "images/3c391.png", dpi=90, bbox_inches="tight")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
