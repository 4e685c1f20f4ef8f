import csv
import json
import math
import shutil
from dataclasses import replace

import numpy as np
import pytest
from astropy.io import fits

from mrop_plugin import (
    DataError,
    OptionError,
    OutputError,
    open_archive,
    snr,
    study,
)
from mrop_plugin.core import progress
from mrop_plugin.simulation.skies import load_sky
from mrop_plugin.studies.cases import MODELS, rounds_of_cases
from mrop_plugin.studies.design import PRESETS, Design, Sky, Telescope
from mrop_plugin.studies.experiment import Experiment
from mrop_plugin.studies.folder import claim

TINY = {
    "arrays": "vla-d",
    "skies": "galaxy",
    "models": ["classical", "mrop"],
    "size": 32,
    "integrations": 24,
    "threads": 1,
}


@pytest.fixture(scope="module", autouse=True)
def two_sizes():
    """The smallest size takes most of the time, since uSARA does not settle there."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(PRESETS, "quick", replace(PRESETS["quick"], rounds=2))
        yield


@pytest.fixture(scope="module")
def finished(two_sizes, tmp_path_factory):
    return study(out=tmp_path_factory.mktemp("study") / "tiny", **TINY)


@pytest.fixture
def copy(finished, tmp_path):
    return shutil.copytree(finished.table.parent, tmp_path / "copy")


def rows(folder):
    with open(folder / "study.csv") as table:
        return list(csv.DictReader(table))


def design(trials, size=32, integrations=24):
    telescopes = tuple(Telescope.of(name, integrations) for name in ("vla-d", "meerkat-like"))
    skies = tuple(Sky.of(name, size) for name in ("galaxy", "field"))
    return Design(telescopes, skies, MODELS, trials, size, rounds=4, seed=0)


def test_writes_the_table_and_figures_and_leaves_no_scratch(finished):
    folder = finished.table.parent
    figures = {"curves.png", "panels-vla-d-galaxy.png"}
    assert {path.name for path in folder.iterdir()} == {
        "study.csv",
        "study.json",
        "images",
    } | figures
    assert {path.name for path in finished.figures} == figures
    assert [row["model"] for row in rows(folder)] == ["classical", "mrop", "mrop"]
    assert json.loads(json.dumps(finished.to_dict()))["reconstructions"] == 3


def test_scores_the_model_against_the_exponentiated_sky(finished):
    folder = finished.table.parent
    classical, *_, smallest = rows(folder)
    truth = load_sky("galaxy", 32, float(classical["dynamic_range"]))
    with np.load(folder / "images/vla-d/galaxy/classical.npz") as images:
        assert float(classical["snr_db"]) == pytest.approx(snr(images["model"], truth), abs=1e-3)
    assert float(classical["snr_db"]) > 15
    change = float(smallest["snr_db"]) - float(classical["snr_db"])
    assert finished.points[-1].snr_change_db == pytest.approx(change)


def test_resumes_from_a_table_cut_mid_line_and_from_an_interruption(copy):
    before, text = rows(copy), (copy / "study.csv").read_text()
    (copy / "study.csv").write_text(text[: text.index("mrop-d")])
    (copy / ".scratch/sky.ms").mkdir(parents=True)
    (copy / "curves.png").unlink()

    def interrupt(label, done, total):
        if done == 2:
            raise KeyboardInterrupt

    with progress.listening(interrupt), pytest.raises(KeyboardInterrupt):
        study(out=copy, **TINY)
    assert (copy / "curves.png").exists()
    assert not (copy / ".scratch").exists()

    assert study(out=copy, **TINY).resumed == 2
    assert rows(copy)[0] == before[0]
    for again, first in zip(rows(copy), before, strict=True):
        assert again["case"] == first["case"]
        assert float(again["snr_db"]) == pytest.approx(float(first["snr_db"]), abs=0.1)


@pytest.mark.parametrize("change", [{"seed": 1}, {"size": 48}, {"skies": "field"}, {"trials": 2}])
def test_refuses_the_folder_of_another_study(copy, change):
    before = rows(copy)
    with pytest.raises(OutputError, match=f"differs in.* {next(iter(change))}"):
        study(out=copy, **TINY | change)
    assert rows(copy) == before


def test_tells_skies_of_one_name_apart_by_their_pixels(copy, tmp_path):
    fits.writeto(tmp_path / "galaxy.fits", load_sky("galaxy", 32).T)
    with pytest.raises(OutputError, match="differs in skies"):
        study(out=copy, **TINY | {"skies": tmp_path / "galaxy.fits"})


def test_refuses_a_spoilt_table_a_busy_folder_and_other_files(copy):
    held = json.loads((copy / "study.json").read_text())
    with claim(copy, held), pytest.raises(OutputError, match="is running"):
        study(out=copy, **TINY)
    with open(copy / "study.csv", "a") as table:
        table.write("a,note\n")
    with pytest.raises(OutputError, match="Line 5"):
        study(out=copy, **TINY)
    with pytest.raises(OutputError, match="no study"):
        study(out=copy / "images", **TINY)


@pytest.mark.parametrize(
    "bad",
    [{"skies": "point"}, {"skies": ["galaxy"] * 2}, {"arrays": "x"}, {"size": 33}, {"models": "x"}],
)
def test_bad_options_leave_no_folder(tmp_path, bad):
    with pytest.raises((OptionError, DataError)):
        study(out=tmp_path / "study", **TINY | bad)
    assert not (tmp_path / "study").exists()


def test_full_sizes_are_the_papers():
    cases = [case for cases in rounds_of_cases(MODELS, 256, 2702) for case in cases]
    crop = [case.options.projections for case in cases if case.model == "crop"]
    paper = [case.options for case in cases if case.model == "mrop-paper"]
    assert sorted(crop) == [1, 2, 3, 9, 24, 48]
    assert sorted((o.projections, o.modulations) for o in paper) == [
        (p, 10 * p) for p in (10, 20, 30, 50, 80)
    ]


def test_problems_fill_both_decades_and_all_get_their_first_round_first():
    planned = design(trials=10)
    problems = planned.problems()
    for telescope in planned.telescopes:
        ranges = [p.dynamic_range for p in problems if p.telescope == telescope]
        counts, _ = np.histogram(np.log10(ranges), [3, 3.5, 4, 4.5, 5])
        assert counts.sum() == 20 and counts.min() >= 4
    first = list(planned.schedule())[: len(problems)]
    assert len({problem.key for problem, _ in first}) == 40
    assert all({case.model for case in cases} == set(MODELS) for _, cases in first)


def test_noise_agrees_with_the_norms_of_dense_matrices(tmp_path):
    problem = design(trials=1, size=16, integrations=4).problems()[0]
    noise = Experiment(problem, tmp_path, threads=1).noise()
    operator = open_archive(tmp_path / "sky.mrop").operator(threads=1)
    matrix = np.stack([operator.model(pixel) for pixel in np.eye(256).reshape(-1, 16, 16)], axis=1)
    weights = np.abs(matrix[:, :1]) ** 2
    norm, noise_norm = (
        np.linalg.norm((matrix.conj().T @ (w * matrix)).real, 2) for w in (1, weights)
    )
    level = noise * math.sqrt(noise_norm / 2) / norm
    assert level == pytest.approx(1 / problem.dynamic_range, rel=0.02)
