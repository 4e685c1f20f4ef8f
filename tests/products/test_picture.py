import subprocess
import sys

import numpy as np
import pytest

from mrop_plugin.products.picture import Picture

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
