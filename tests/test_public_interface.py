"""What users' scripts rely on. A later release may add to these lists, and never remove."""

import inspect
import json
import subprocess
import sys

import astropy.units as u
import numpy as np
import pytest

import mrop_plugin
from mrop_plugin import usara
from mrop_plugin.tasks import COMMANDS

NAMES = """
    Accumulator Archive ArchiveError DataError DirectGridder Gridder MropError Operator OptionError
    OutputError ResourceError SensingModel SensingSettings WGridder Windows check compress costs
    demo export image info log_snr open_archive plan predict reconstruct relative_error selfcal
    simulate simulate_voltages snr study
"""
USARA_NAMES = """
    Cycle SaraDictionary Solution SolverSettings SolverState noise_level solve spectral_norm
"""

PLANNING = """
    size cell sensing measurements max_noise modulation average seed weighting robust weight_grid
    data_column field spw scan uvrange clip bands threads memory scheduler quantise max_interval
    stokes antenna timerange centre
"""
CUBE = "cube frame rest_frequency"
COMPRESSING = f"out {PLANNING} projections modulations normalise_batches overwrite"
IMAGING = f"""
    {COMPRESSING} against resume reg_scale tolerance max_cycles minor_iterations prox_tolerance
    prox_iterations mask signed plain taper terms primary_beam gains skip_damaged reweight
    no_picture no_outside
"""
# The positional parameters, and the keywords.
PARAMETERS = {
    "compress": ("ms", f"{COMPRESSING} {CUBE} resume"),
    "image": ("inputs", f"{IMAGING} {CUBE} dirty_only subtract continuum"),
    "selfcal": ("inputs", f"{IMAGING} interval amplitude rounds model directions"),
    "check": (
        "inputs",
        """model gains out data_column field spw scan antenna timerange uvrange stokes threads
        memory""",
    ),
    "export": (
        "archive",
        "out model gains threads memory overwrite skip_damaged subtract spw scan antenna timerange",
    ),
    "info": ("archive", ""),
    "plan": ("ms", f"{PLANNING} {CUBE}"),
    "predict": ("ms", "model column field threads overwrite"),
    "simulate": (
        "",
        """out sky array size cell declination right_ascension integrations integration_time
        frequency channels channel_width spectral_index noise dynamic_range weight_spread flagged
        seed threads overwrite sky_size sky_flux sources brightest index_spread primary_beam
        phase_error amplitude_error polarised rotation_measure feeds""",
    ),
    "study": ("", "out preset arrays skies models trials size integrations seed threads"),
    "costs": (
        "",
        "antennas batches size projections modulations samples crop_projections bda_batches",
    ),
    "demo": ("", "out threads"),
}

ARCHIVE_KEYS = """
    warnings path format_version software sensing reason modulation average seed measurements
    visibilities not_finite beyond_grid noise_factor corner_noise_factor bytes measurement_bytes
    coverage_bytes data_bytes compression size cell_arcsec weighting field telescope phase_centre
    sources columns selection bands zeros zero_uvw outliers clip quantise max_interval_s
    shortest_interval_s stokes planes partitions resumed_partitions pointings cube channels
    spectral_frame
"""
BAND_IMAGE_KEYS = """
    warnings paths frequency_hz flux_jy peak_jy residual_rms_jy expected_rms_jy against_rms_jy
    against_expected_rms_jy reduced_chi2 noise_factor converged cycles beam_major_arcsec
    beam_minor_arcsec beam_angle_deg points error_level_jy limited_by_errors unmeasured_flux_jy
"""
IMAGE_KEYS = f"""
    {BAND_IMAGE_KEYS} archive archives bands resumed_cycles size cell_arcsec weighting terms
    primary_beam stokes planes depolarising_rm reweighted outside pointings
"""
# By where the object lies in a command's JSON. A list stands for its items.
KEYS = {
    "compress": ARCHIVE_KEYS,
    "info": ARCHIVE_KEYS,
    "info.bands": """frequency_hz bandwidth_hz visibilities measurements projections modulations
        occupied_cells noise_factor corner_noise_factor image_noise_jy""",
    "image": IMAGE_KEYS,
    "image.planes.I": f"{BAND_IMAGE_KEYS} bands",
    "selfcal": f"""{IMAGE_KEYS} calibrated stopped interval_s signal_to_noise dynamic_range rounds
        directions gain_tables""",
    "selfcal.rounds": "round solved kept held_out_fall residual_rms_jy dynamic_range",
    "selfcal.paths": "image gains gains_picture",
    "export": """warnings path archive models gains rows windows channels correlations visibilities
        bytes corner_amplitude stokes subtracted""",
    "check": "warnings safe losses limits archives sets picture",
    "check.losses": "kind what remedy flux_jy significance position spw timerange",
    "check.limits": "kind what flux_jy",
    "image.archive": ARCHIVE_KEYS,
    "image.bands": BAND_IMAGE_KEYS,
    "image.paths": "dirty psf model residual image against summary sources noise catalogue",
    "plan": """warnings size cell_arcsec visibilities occupied_cells data_bytes rows recommended
        reason max_interval_s max_interval_bytes""",
    "plan.rows": "sensing measurements bytes compression noise_factor enough shortest_interval_s",
    "predict": "warnings path column created field models fluxes_jy visibilities terms stokes",
    "simulate": """warnings path size cell_arcsec flux_jy array antennas integrations channels
        visibilities noise_jy sources primary_beam""",
    "costs": "warnings scenario acquisition imaging disagreements",
    "costs.imaging": "model operations_formula operations memory_formula memory",
}
# These are run by tests of their own, so here their fields stand for their keys.
FIELDS = {
    "demo": "warnings simulation archive image snr_db",
    "study": "warnings table figures reconstructions resumed points",
}

SCRIPT = """
import mrop_plugin as mrop

mrop.simulate(out="obs.ms", size=32, integrations=10)
mrop.plan("obs.ms", size=32)
mrop.compress("obs.ms", out="obs.mrop", size=32, sensing="mrop", measurements=64)
assert mrop.info("obs.mrop").warnings
mrop.image("obs.mrop", out="obs", against="obs.ms", max_cycles=1)
mrop.check(["obs.mrop", "obs.ms"], model="obs")
mrop.predict("obs.ms", model="obs")
mrop.costs()
"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("interface")
    ms, archive = folder / "obs.ms", folder / "obs.mrop"
    shape = {"size": 32, "cell": "0.4arcsec"}
    simulated = mrop_plugin.simulate(out=ms, sky="point", integrations=10, **shape)
    half = mrop_plugin.compress(ms, out=folder / "half.mrop", antenna="0~9", **shape).path
    return {
        "simulate": simulated,
        "plan": mrop_plugin.plan(ms, **shape),
        "compress": mrop_plugin.compress(ms, out=archive, **shape),
        "info": mrop_plugin.info(archive),
        "image": mrop_plugin.image(archive, out=folder / "obs", against=ms),
        "check": mrop_plugin.check([half, ms], model=folder / "obs"),
        "selfcal": mrop_plugin.selfcal(archive, out=folder / "calibrated"),
        "export": mrop_plugin.export(archive, out=folder / "again.ms"),
        "predict": mrop_plugin.predict(ms, model=folder / "obs"),
        "costs": mrop_plugin.costs(),
    }


def python(code, folder=None):
    done = subprocess.run([sys.executable, "-c", code], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done


@pytest.mark.parametrize(
    ("package", "names"), [(mrop_plugin, NAMES), (usara, USARA_NAMES)], ids=["package", "usara"]
)
def test_the_public_names_remain_and_are_documented(package, names):
    assert set(names.split()) <= set(package.__all__)
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


@pytest.mark.parametrize("name", [name for name in NAMES.split() if name.endswith("Error")])
def test_the_exceptions_are_one_family(name):
    assert issubclass(getattr(mrop_plugin, name), mrop_plugin.MropError)


@pytest.mark.parametrize("command", PARAMETERS)
def test_a_command_keeps_its_parameters(command):
    assert command in COMMANDS
    function = getattr(mrop_plugin, command)
    declared = inspect.signature(function).parameters
    positional, keywords = (names.split() for names in PARAMETERS[command])
    assert [name for name, p in declared.items() if p.kind is not p.KEYWORD_ONLY] == positional
    assert set(keywords) <= set(declared)
    assert all(f"\n{name}\n" in function.__doc__ for name in declared)


@pytest.mark.parametrize("where", KEYS)
def test_json_keeps_its_keys(results, where):
    command, *steps = where.split(".")
    found = json.loads(json.dumps(results[command].to_dict(), allow_nan=False))
    for step in steps:
        found = found[step][0] if isinstance(found[step], list) else found[step]
    assert set(KEYS[where].split()) <= set(found)


@pytest.mark.parametrize("command", FIELDS)
def test_a_long_commands_result_keeps_its_fields(command):
    result = inspect.signature(getattr(mrop_plugin, command), eval_str=True).return_annotation
    assert set(FIELDS[command].split()) <= set(result.__dataclass_fields__)


def test_importing_and_help_load_nothing_heavy():
    code = """
import sys
from mrop_plugin.cli import cli

for arguments in [[], *([name] for name in cli.commands)]:
    cli.main([*arguments, "--help"], standalone_mode=False)
print(*sys.modules, file=sys.stderr)
"""
    done = python(code)
    assert "--sensing" in done.stdout
    assert not {"numpy", "numba", "dask", "astropy", "matplotlib"} & set(done.stderr.split())


def test_the_functions_print_nothing(tmp_path):
    # In a process of its own, since pytest would catch warnings and log records.
    done = python(SCRIPT, tmp_path)
    assert (done.stdout, done.stderr) == ("", "")


def test_results_show_as_html(results):
    for result in results.values():
        assert result._repr_html_().startswith("<table>")
    assert '<img src="data:image/png;base64,' in results["image"]._repr_html_()


def test_one_path_or_a_list_and_any_spelling_of_an_angle_agree(results, tmp_path):
    ms = results["simulate"].path
    spellings = [(str(ms), 0.4), ([ms], 400 * u.mas), ((str(ms),), (0.4 * u.arcsec).to(u.deg))]
    for number, (paths, cell) in enumerate(spellings):
        archive = mrop_plugin.compress(paths, out=tmp_path / f"{number}.mrop", size=32, cell=cell)
        imaged = mrop_plugin.image([archive.path], out=tmp_path / "sky", dirty_only=True)
        np.testing.assert_allclose(imaged.dirty, results["image"].dirty, atol=1e-4)


def test_other_quantities_are_taken_in_their_own_units(tmp_path):
    observed = mrop_plugin.simulate(
        out=tmp_path / "obs.ms",
        size=32,
        integrations=4,
        integration_time=1 * u.min,
        frequency=3 * u.GHz,
        declination=(30 * u.deg).to(u.rad),
    )
    archive = mrop_plugin.compress(observed.path, out=tmp_path / "obs.mrop", size=32)
    assert archive.bands[0].frequency_hz == pytest.approx(3e9)
    assert "+30.000000" in archive.phase_centre


def test_predict_can_write_to_a_set_that_this_process_has_just_read(results, tmp_path):
    ms, model = results["simulate"].path, results["image"].paths["model"]
    shape = {"size": 32, "cell": "0.4arcsec"}
    mrop_plugin.compress(ms, out=tmp_path / "before.mrop", **shape)
    mrop_plugin.predict(ms, model=model, column="SKY")
    again = mrop_plugin.image(ms, out=tmp_path / "sky", data_column="SKY", dirty_only=True, **shape)
    assert again.peak_jy == pytest.approx(1, rel=0.05)


def test_a_script_can_follow_the_progress(small_archive, tmp_path):
    from mrop_plugin import progress

    labels = set()
    with progress.listening(lambda label, done, total: labels.add(label)):
        mrop_plugin.image(small_archive, out=tmp_path / "x")
    assert "uSARA cycles" in labels
