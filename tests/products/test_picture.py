import subprocess
import sys

import numpy as np
import pytest

import mrop_plugin
from mrop_plugin.products.picture import Picture
from tests import sets

# A new interpreter, since one that has loaded Matplotlib starts no second process.
SCRIPT = """
import sys
import numpy as np
from mrop_plugin.products.picture import Picture, painter

{before}
with painter({threads}) as paint:
    png = paint(Picture("dirty_figure", (np.eye(200), np.eye(200), 1e-5, "x")))()
sys.stdout.buffer.write(bytes(["matplotlib" in sys.modules]) + png)
"""


@pytest.mark.parametrize(
    ("threads", "before", "drawn_here"),
    [
        (2, "", False),
        (1, "", True),
        (2, "sys.executable = '/no/such/python'", True),
        (2, "import shutil; sys.executable = shutil.which('false')", True),
    ],
)
def test_the_picture_is_the_same_wherever_it_is_drawn(threads, before, drawn_here):
    script = SCRIPT.format(threads=threads, before=before)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert (done.stdout[0], done.stderr) == (drawn_here, b"")
    assert done.stdout[1:] == Picture("dirty_figure", (np.eye(200), np.eye(200), 1e-5, "x")).png()


@pytest.mark.parametrize("command", ["image", "selfcal"])
def test_without_a_picture_nothing_is_drawn_and_an_older_one_is_named(command, tmp_path):
    ms = sets.write(tmp_path / "x.ms", sets.observe())
    archive = mrop_plugin.compress(ms, out=tmp_path / "x.mrop", **sets.IMAGE).path
    (old := tmp_path / "x-summary.png").write_text("old")
    words = [sys.executable, "-X", "importtime", "-m", "mrop_plugin", command, archive]
    words += ["--out", tmp_path / "x", "--no-picture"]
    done = subprocess.run(words, capture_output=True, text=True, check=True)
    assert "matplotlib" not in done.stderr and ".png" not in done.stdout
    assert "x-summary.png is from an earlier run" in done.stderr
    assert list(tmp_path.glob("*.png")) == [old] and old.read_text() == "old"
    assert (tmp_path / "x-image.fits").exists()
