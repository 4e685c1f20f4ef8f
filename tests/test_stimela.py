"""The cabs and the recipes, run by Stimela itself."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml
from astropy.io import fits

import mrop_plugin
from mrop_plugin.cabs import generate
from mrop_plugin.cli import cli

ROOT = Path(__file__).parents[1]
RECIPES = ROOT / "recipes"
CABS = ("check", "compress", "export", "image", "plan", "predict", "selfcal", "simulate")


@pytest.fixture
def stimela(tmp_path):
    """Runs a recipe in `tmp_path`, and gives what Stimela printed."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if not shutil.which("stimela", path=path):
        pytest.skip("Stimela is not installed")
    environment = {
        **os.environ,
        "PATH": path,
        "COLUMNS": "1000",
        "CONFIGURATT_CACHE_DIR": str(tmp_path / "cache"),
    }

    def run(recipe, *arguments, succeeds=True):
        if isinstance(recipe, str):
            (tmp_path / "recipe.yml").write_text(recipe)
            recipe = "recipe.yml"
        done = subprocess.run(
            ["stimela", "--boring", "run", recipe, *arguments],
            cwd=tmp_path,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
        )
        assert (done.returncode == 0) == succeeds, done.stdout
        return done.stdout

    return run


@pytest.fixture
def observed(tmp_path):
    return mrop_plugin.simulate(
        out=tmp_path / "obs.ms",
        sky="point",
        array="vla-d",
        size=32,
        cell=4,
        integrations=10,
        channels=4,
    )


def recipe_of(**steps):
    recipe = {
        "_include": "(mrop_plugin.cabs)mrop.yml",
        "cabs": {"show": {"command": "echo shown", "inputs": {"value": {"dtype": "str"}}}},
        "opts": {"backend": {"select": "native"}},
        "recipe": {"steps": steps},
    }
    return yaml.safe_dump(recipe, sort_keys=False)


def test_the_cabs_are_not_stale():
    assert generate.PATH.read_text(encoding="utf-8") == generate.render(), "run `make generate`"


@pytest.mark.parametrize("command", CABS)
def test_a_cab_has_every_option_under_its_own_name(command):
    cab = yaml.safe_load(generate.PATH.read_bytes())["cabs"][f"mrop.{command}"]
    options = {option.opts[0].removeprefix("--") for option in cli.commands[command].params}
    # Stimela refuses an input with the name of an output, so that one has another.
    inputs = {schema.get("nom_de_guerre", name) for name, schema in cab["inputs"].items()}
    assert inputs - set(cab["inputs"]) == ({"model"} if command == "selfcal" else set())
    assert options - {"json", "quiet"} == inputs | ({"out"} & set(cab["outputs"]))
    assert not set(cab["inputs"]) & set(cab["outputs"])


def test_the_demo_runs_twice(stimela, tmp_path):
    for size in (48, 32):
        stimela(RECIPES / "demo.yml", f"size={size}", "integrations=20")
        assert fits.getdata(tmp_path / "stimela-demo/demo-image.fits").shape[-1] == size
    assert mrop_plugin.info(tmp_path / "stimela-demo/demo.mrop").sensing == "mrop"


@pytest.mark.parametrize(
    ("telescope", "given", "bands", "weighting", "stem"),
    [("vla", ["cell=4"], 1, "briggs 0.5", "obs"), ("meerkat", [], 8, "briggs -0.3", "obs-MFS")],
)
def test_a_telescope_sets_what_the_user_does_not(
    stimela, tmp_path, telescope, given, bands, weighting, stem
):
    small = {"sky": "point", "array": "vla-d", "size": 32, "integrations": 10}
    mrop_plugin.simulate(out=tmp_path / "obs.ms", channels=8, channel_width="50MHz", **small)
    arguments = "ms=obs.ms", "out=images/obs", f"telescope={telescope}", "size=32", "field=0"
    stimela(RECIPES / "compress-and-image.yml", *arguments, *given)
    archive = mrop_plugin.info(tmp_path / "images/obs.mrop")
    assert (archive.size, len(archive.bands), archive.weighting) == (32, bands, weighting)
    assert archive.cell_arcsec == pytest.approx(4 if given else 1.1)
    assert (tmp_path / f"images/{stem}-against.fits").exists()
    assert (tmp_path / f"images/{stem}-pbcor.fits").exists()


def test_the_selfcal_recipe_hands_its_gains_to_export(stimela, tmp_path):
    small = {"sky": "point", "array": "vla-d", "size": 32, "cell": 4, "integrations": 20}
    mrop_plugin.simulate(out=tmp_path / "obs.ms", phase_error="20deg", noise=0.1, **small)
    stimela(RECIPES / "selfcal.yml", "ms=obs.ms", "size=32", "cell=4", "max-interval=10s")
    before, after = (
        mrop_plugin.image(tmp_path / name, out=tmp_path / "x", size=32, cell=4, dirty_only=True)
        for name in ("obs.ms", "obs-calibrated.ms")
    )
    assert before.peak_jy < 0.93
    assert after.peak_jy == pytest.approx(1, abs=0.01)


def test_a_check_that_finds_a_loss_stops_the_recipe(stimela, observed, tmp_path):
    wanted = {"ms": "obs.ms", "out": "obs.mrop", "size": "auto", "cell": 30, "spw": "0:0~1"}
    steps = {
        "compress": {"cab": "mrop.compress", "params": wanted},
        "check": {"cab": "mrop.check", "params": {"inputs": ["=previous.out", "obs.ms"]}},
        "after": {"cab": "show", "params": {"value": "deleted"}},
    }
    printed = stimela(recipe_of(**steps), succeeds=False)
    assert "are in no archive given" in printed and "shown --value" not in printed
    assert mrop_plugin.info(tmp_path / "obs.mrop").size < 256


def test_models_are_compared_at_one_size(stimela, observed, tmp_path):
    given = "ms=obs.ms", "size=32", "cell=4arcsec", "measurements=800", "models=[classical,mrop]"
    stimela(RECIPES / "compare-models.yml", *given)
    for model, measurements in (("classical", observed.visibilities), ("mrop", 800)):
        archive = mrop_plugin.info(tmp_path / f"compare-{model}.mrop")
        assert (archive.sensing, archive.measurements) == (model, measurements)
        flux = fits.getdata(tmp_path / f"compare-{model}-model.fits").sum()
        assert flux == pytest.approx(1, rel=0.05)


def test_the_manuals_recipe_predicts_every_band(stimela, observed, tmp_path):
    from casacore.tables import table

    page = (ROOT / "docs/guides/stimela-and-casa.md").read_text(encoding="utf-8")
    printed = stimela(re.search(r"```yaml\n(.*?)```", page, re.S)[1], "ms=obs.ms")
    assert "--model images/target-0000-model.fits --model images/target-0001-model.fits" in printed
    archive = mrop_plugin.info(tmp_path / "target.mrop")
    assert (archive.weighting, archive.cell_arcsec) == ("briggs -0.5", pytest.approx(4))
    with table(str(observed.path), ack=False) as rows:
        np.testing.assert_allclose(rows.getcol("MODEL_DATA"), 1, atol=0.1)


def test_outputs_name_this_runs_files_and_not_an_older_runs(stimela, observed, tmp_path):
    for name in ("sky-MFS-dirty.fits", "sky-MFS-psf.fits", "old-MFS-dirty.fits", "sky-model.fits"):
        (tmp_path / name).touch()
    params = {"inputs": "obs.ms", "size": 32, "cell": 4, "uvrange": ">10m", "spw": "0:0~1;3"}
    shown = ("{steps.new.dirty}", '=IFSET(steps.new.model, SELF, "none")', "{steps.old.model}")
    printed = stimela(
        recipe_of(
            new={"cab": "mrop.image", "params": {**params, "out": "sky", "dirty-only": True}},
            old={"cab": "mrop.image", "params": {**params, "out": "old"}, "skip": True},
            **{f"s{n}": {"cab": "show", "params": {"value": v}} for n, v in enumerate(shown)},
        )
    )
    values = re.findall(r"^\W*shown --value (\S+)", printed, re.M)
    assert values == ["sky-dirty.fits", "none", "old-MFS-model.fits"]


def test_a_step_that_draws_no_picture_names_none(stimela, observed):
    params = {"inputs": "obs.ms", "size": 32, "cell": 4, "out": "sky", "no-picture": True}
    shown = {"cab": "show", "params": {"value": '=IFSET(steps.new.summary, SELF, "none")'}}
    printed = stimela(recipe_of(new={"cab": "mrop.image", "params": params}, shown=shown))
    assert "shown --value none" in printed


def test_outputs_follow_the_stokes_planes_of_an_archive(stimela, tmp_path):
    sky = {"sky": "point", "array": "vla-d", "size": 32, "cell": 4, "integrations": 10}
    ms = mrop_plugin.simulate(out=tmp_path / "obs.ms", channels=2, polarised=True, **sky).path
    mrop_plugin.compress(ms, out=tmp_path / "obs.mrop", stokes="IQUV", bands=2, size=32, cell=4)
    (tmp_path / "sky-MFS-dirty.fits").touch()
    models = {"ms": "obs.ms", "model": "=steps.image.models"}
    printed = stimela(
        recipe_of(
            image={"cab": "mrop.image", "params": {"inputs": "obs.mrop", "out": "sky"}},
            show={"cab": "show", "params": {"value": "{steps.image.image},{steps.image.psf}"}},
            predict={"cab": "mrop.predict", "params": models},
        )
    )
    assert "--value sky-MFS-I-image.fits,sky-MFS-psf.fits" in printed
    assert "--model sky-0000-V-model.fits --model sky-0001-I-model.fits" in printed


def test_a_step_with_no_stokes_i_is_skipped_once_it_has_run(stimela, tmp_path):
    sky = {"sky": "point", "array": "vla-d", "size": 32, "cell": 4, "integrations": 10}
    ms = mrop_plugin.simulate(out=tmp_path / "obs.ms", polarised=True, **sky).path
    mrop_plugin.compress(ms, out=tmp_path / "obs.mrop", stokes="QU", size=32, cell=4)
    params = {"inputs": "obs.mrop", "out": "sky", "primary-beam": "auto"}
    step = {"cab": "mrop.image", "params": params, "skip_if_outputs": "exist"}
    shown = "{steps.first.pbcor},{steps.first.polint},{steps.first.alpha}"
    printed = stimela(
        recipe_of(first=step, again=dict(step), show={"cab": "show", "params": {"value": shown}})
    )
    assert printed.count("skipping this step") == 1
    assert "--value sky-Q-pbcor.fits,sky-polint.fits,sky-alpha.fits" in printed


def test_a_refusal_fails_the_recipe_with_its_message(stimela, observed):
    step = {"cab": "mrop.compress", "params": {"ms": "obs.ms", "out": "x.mrop", "size": 33}}
    assert "--size must be even" in stimela(recipe_of(compress=step), succeeds=False)


def test_the_whole_job_ends_in_a_checked_and_corrected_image(stimela, tmp_path):
    sky = {"sky": "point", "array": "vla-d", "size": 64, "cell": 12, "phase_error": "10deg"}
    mrop_plugin.simulate(out=tmp_path / "obs.ms", integrations=20, noise=0.1, **sky)
    said = stimela(RECIPES / "whole-job.yml", "ms=obs.ms", "size=64", "cell=12", "stokes=I")
    assert np.nanmax(fits.getdata(tmp_path / "obs-pbcor.fits")) == pytest.approx(1, rel=0.02)
    assert (tmp_path / "obs-gains.cal").is_dir() and "For applycal" in said
    assert (tmp_path / "obs-check.png").is_file()
