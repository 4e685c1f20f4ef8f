"""Each stage, and what they compose to, against its matrix written out. One dot test serves all."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import block_diag

from mrop_plugin import SensingModel, WGridder, Windows
from mrop_plugin.operators.stack import Stack
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.factor import Factor
from mrop_plugin.operators.stages.project import Project
from mrop_plugin.operators.stages.spectral import Mix, SumOfTerms
from mrop_plugin.sensing.model import SensingSettings
from tests import sets

RANDOM = np.random.default_rng(0)
SEEN = sets.observe(antennas=4, times=5, channels=3)
ROWS, CHANNELS = SAMPLES = SEEN.data.shape
WINDOWS, MEASUREMENTS, IMAGE = 11, 7, (16, 16)


def complex_normal(*shape):
    return RANDOM.normal(size=(*shape, 2)) @ [1, 1j]


LABELS = RANDOM.integers(-1, WINDOWS, SAMPLES).astype(np.int32)
WEIGHTS, MIXING = RANDOM.random(SAMPLES), complex_normal(MEASUREMENTS, WINDOWS)


class Mixing(SensingModel):
    def forward(self, windows, values):
        return MIXING[:, windows.index] @ values

    def adjoint(self, windows, measurements):
        return MIXING[:, windows.index].conj().T @ measurements


def case(operator, matrix, shape):
    return SimpleNamespace(operator=operator, matrix=matrix, shape=shape)


def chained(*cases):
    """The last is applied first."""
    outer, *inner = cases
    rest = chained(*inner) if len(inner) > 1 else inner[0]
    return case(outer.operator @ rest.operator, outer.matrix @ rest.matrix, rest.shape)


def each_stage():
    gridder = WGridder(IMAGE, sets.CELL * sets.ARCSEC, 1e-10)
    fourier = (SEEN.matrix(IMAGE[0]) * ~SEEN.flag[..., None]).reshape(ROWS * CHANNELS, -1)
    yield "degrid", case(Degrid(gridder, SEEN.uvw, SEEN.frequencies, ~SEEN.flag), fourier, IMAGE)

    rows, channels, windows = (complex_normal(n) for n in (ROWS, CHANNELS, WINDOWS))
    yield "row", case(Factor(rows[:, None]), np.diag(rows.repeat(CHANNELS)), SAMPLES)
    yield "channel", case(Factor(channels), block_diag(*[np.diag(channels)] * ROWS), SAMPLES)
    yield "window", case(Factor(windows), np.diag(windows), (WINDOWS,))

    sums = (LABELS.ravel() == np.arange(WINDOWS)[:, None]) * WEIGHTS.ravel()
    yield "average", case(Average(LABELS, WEIGHTS, WINDOWS), sums, SAMPLES)

    model = Mixing(None, SensingSettings(MEASUREMENTS))
    numbered = Windows(*[np.arange(WINDOWS)] * 4)
    yield "project", case(Project(model, numbered, threads=3), MIXING, (WINDOWS,))


CASES = dict(each_stage())
CASES["chain"] = chained(
    *(CASES[name] for name in ("project", "window", "average", "row", "channel", "degrid"))
)
CASES["stack"] = case(
    Stack([CASES["chain"].operator, CASES["degrid"].operator], [0.36, 0.64]),
    np.vstack([0.6 * CASES["chain"].matrix, 0.8 * CASES["degrid"].matrix]),
    IMAGE,
)

OWN_TERMS = RANDOM.normal(size=(2, 3))
TERMS = [CASES["degrid"], chained(CASES["channel"], CASES["degrid"])]
CASES["spectrum"] = case(
    SumOfTerms([own.operator for own in TERMS]) @ Mix(OWN_TERMS),
    np.hstack([own.matrix for own in TERMS]) @ np.kron(OWN_TERMS, np.eye(np.prod(IMAGE))),
    (3, *IMAGE),
)


def flat(values):
    return np.concatenate([part.ravel() for part in values])


def given(shape):
    return RANDOM.normal(size=shape) if shape[-2:] == IMAGE else complex_normal(*shape)


@pytest.mark.parametrize("name", CASES)
def test_forward_and_normal_are_those_of_the_matrix(name):
    operator, matrix, x = CASES[name].operator, CASES[name].matrix, given(CASES[name].shape)
    normal = matrix.conj().T @ matrix @ x.ravel()
    assert sets.difference(flat(operator.forward(x)), matrix @ x.ravel()) < 1e-8
    assert (
        sets.difference(flat(operator.normal(x)), normal.real if np.isrealobj(x) else normal) < 1e-8
    )


@pytest.mark.parametrize("name", CASES)
def test_adjoint_passes_the_dot_test(name):
    operator, x = CASES[name].operator, given(CASES[name].shape)
    forward = operator.forward(x)
    y = [complex_normal(*part.shape) for part in forward]
    y = y if name == "stack" else np.array(y)
    assert np.vdot(flat(forward), flat(y)).real == pytest.approx(
        np.vdot(x, operator.adjoint(y)).real
    )


def test_a_factor_of_zero_flags_what_is_not_a_number():
    assert Factor(np.array([0, 2.0])).forward(np.array([np.nan, 1j])).tolist() == [0, 2j]
