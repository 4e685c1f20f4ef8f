import gc
import os
import shutil
import tarfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")
# As in the command line: else Python searches numba's many objects for garbage, again and again.
gc.set_threshold(*gc.get_threshold()[:2], 1000)

# The files of tests that are about pictures, or that give them odd or real images.
DRAWING_ALL = ("test_picture", "test_summary", "test_bad_input", "test_bands", "test_real_defaults")


@pytest.fixture(scope="module", autouse=True)
def one_picture_a_file(request):
    """Drawing takes longer than imaging a small set, so most files draw each kind only once."""
    from mrop_plugin.products.picture import Picture

    draw, drawn = Picture.png, {}

    def png(picture):
        if picture.function not in drawn:
            drawn[picture.function] = draw(picture)
        return drawn[picture.function]

    with pytest.MonkeyPatch.context() as patch:
        if not request.path.stem.startswith(DRAWING_ALL):
            patch.setattr(Picture, "png", png)
        yield


@pytest.fixture(scope="session")
def test_data():
    """The folder of real data, with ms/, sky/ and arrays/."""
    folder = os.environ.get("MROP_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("MROP_TEST_DATA is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def real_set(test_data, tmp_path_factory):
    """Unpacks a real Measurement Set by name, once. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("real")

    def unpack(name):
        if not (folder / f"{name}.ms").exists():
            with tarfile.open(test_data / "ms" / f"{name}.tar.xz") as packed:
                packed.extractall(folder, filter="data")
        return folder / f"{name}.ms"

    return unpack


@pytest.fixture(scope="session")
def wsclean():
    """Runs WSClean with the given arguments."""
    import subprocess

    if not shutil.which("wsclean"):
        pytest.skip("wsclean is not installed")

    def run(*arguments):
        environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1"}
        command = ["wsclean", "-quiet", *map(str, arguments)]
        subprocess.run(command, check=True, env=environment, capture_output=True)

    return run


@pytest.fixture(scope="session")
def observed():
    from tests import sets

    return sets.observe(interval=1200.0)


@pytest.fixture(scope="session")
def small_set(observed, tmp_path_factory):
    """A Measurement Set of `observed`. Copy it before changing it."""
    from tests import sets

    return sets.write(tmp_path_factory.mktemp("small") / "small.ms", observed)


@pytest.fixture(scope="session")
def small_archive(small_set):
    """An MROP archive of `small_set`. Copy it before changing it."""
    import mrop_plugin
    from tests import sets

    out = small_set.with_suffix(".mrop")
    return mrop_plugin.compress(small_set, out=out, sensing="mrop", **sets.IMAGE).path


@pytest.fixture
def dirty(tmp_path):
    """The dirty image of an archive, or of Measurement Sets, as `image --dirty-only` makes it."""
    import mrop_plugin

    def make(inputs, **options):
        return mrop_plugin.image(inputs, out=tmp_path / "dirty", dirty_only=True, **options).dirty

    return make
