import os
import shutil
import tarfile
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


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
