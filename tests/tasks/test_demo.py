import json

from astropy.io import fits
from click.testing import CliRunner

import mrop_plugin
from mrop_plugin.cli import cli
from mrop_plugin.simulation.skies import load_sky


def test_the_demo_recovers_its_sky_from_a_small_archive_with_no_warning(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = CliRunner().invoke(cli, ["demo", "--json", "--quiet", "--threads", "1"])
    assert done.exit_code == 0, done.output
    result = json.loads(done.stdout)
    assert result["archive"]["sensing"] == "mrop" and result["archive"]["compression"] > 10
    assert result["image"]["converged"] and not result["warnings"]

    score = mrop_plugin.snr(fits.getdata("mrop-demo/demo-model.fits"), load_sky("galaxy"))
    assert score > 20 and abs(score - result["snr_db"]) < 0.01
    assert (tmp_path / "mrop-demo/demo-summary.png").read_bytes().startswith(b"\x89PNG")
