"""Each stage, and what they compose to, against its matrix written out. One dot test serves all."""

from types import SimpleNamespace

import numpy as np
import pytest
from astropy.coordinates import CartesianRepresentation, SkyCoord
from scipy.linalg import block_diag

from mrop_plugin import SensingModel, WGridder, Windows
from mrop_plugin.core.geometry import Direction
from mrop_plugin.core.tangent_plane import TangentPlane
from mrop_plugin.operators.stages.average import Average
from mrop_plugin.operators.stages.beam import ThroughBeam
from mrop_plugin.operators.stages.degrid import Degrid
from mrop_plugin.operators.stages.factor import Factor
from mrop_plugin.operators.stages.gains import ApplyGains
from mrop_plugin.operators.stages.project import Project
from mrop_plugin.operators.stages.spectral import Mix, SumOfTerms
from mrop_plugin.operators.uv_points import Patch, UvPoints
from mrop_plugin.sensing.model import SensingSettings
from tests import sets

RANDOM = np.random.default_rng(0)
SEEN = sets.observe(antennas=4, times=5, channels=3)
ROWS, CHANNELS = VISIBILITIES = SEEN.data.shape
BINS, MEASUREMENTS, IMAGE = 11, 7, (16, 16)


def complex_normal(*shape):
    return RANDOM.normal(size=(*shape, 2)) @ [1, 1j]


LABELS = RANDOM.integers(-1, BINS, VISIBILITIES).astype(np.int32)
WEIGHTS, MIXING = RANDOM.random(VISIBILITIES), complex_normal(MEASUREMENTS, BINS)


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


FAR = 1.6, 0.3
PLANE = TangentPlane.between(Direction(*sets.CENTRE), Direction(*FAR))


def each_stage():
    gridder = WGridder(IMAGE, sets.CELL * sets.ARCSEC, 1e-10)
    fourier = (SEEN.matrix(IMAGE[0]) * ~SEEN.flag[..., None]).reshape(ROWS * CHANNELS, -1)
    yield "degrid", case(Degrid(gridder, SEEN.uvw, SEEN.frequencies, ~SEEN.flag), fourier, IMAGE)

    # A patch far from the phase centre, whose pixels astropy places.
    y, x = (np.indices(IMAGE).reshape(2, -1) - 8) * gridder.cell
    tangent = np.sqrt(1 - x**2 - y**2), -x, y
    frames = [SkyCoord(*place, unit="rad").skyoffset_frame() for place in (sets.CENTRE, FAR)]
    pixels = SkyCoord(CartesianRepresentation(*tangent), frame=frames[1]).transform_to(frames[0])
    offsets = pixels.cartesian.xyz.value[[1, 2, 0]].T - [0, 0, 1]
    fringes = np.exp(
        2j * np.pi * (SEEN.uvw @ offsets.T)[:, None] * SEEN.frequencies[:, None] / sets.C
    )
    fringes = (fringes * ~SEEN.flag[..., None]).reshape(ROWS * CHANNELS, -1)
    turned = Degrid(gridder, PLANE.turned(SEEN.uvw), SEEN.frequencies, ~SEEN.flag)
    moved = PLANE.fringes(SEEN.uvw, SEEN.frequencies) @ turned
    yield "centre", case(moved, fringes, IMAGE)

    beam, weights = RANDOM.random(IMAGE), RANDOM.random(BINS)
    yield "factor", case(Factor(beam), np.diag(beam.ravel()), IMAGE)
    to_knots, beams, from_knots = (RANDOM.random(s) for s in ((2, 3), (2, *IMAGE), (2, 2)))
    mixes = [np.kron(mix, np.eye(beam.size)) for mix in (from_knots, to_knots)]
    through = mixes[0] @ np.diag(beams.ravel()) @ mixes[1]
    yield "beam", case(ThroughBeam(to_knots, beams, from_knots), through, (3, *IMAGE))
    yield "reweight", case(Factor(weights), np.diag(weights), (BINS,))

    table = complex_normal(5, 4, CHANNELS)
    time, first, second = rows = np.stack([np.arange(ROWS) // 6, SEEN.antenna1, SEEN.antenna2])
    gains = table[time, first] * table[time, second].conj()
    yield "gains", case(ApplyGains(table, rows), np.diag(gains.ravel()), VISIBILITIES)

    sums = (LABELS.ravel() == np.arange(BINS)[:, None]) * WEIGHTS.ravel()
    yield "average", case(Average(LABELS, WEIGHTS, BINS), sums, VISIBILITIES)

    model = Mixing(None, SensingSettings(MEASUREMENTS))
    places = RANDOM.permutation(BINS)
    project = Project(model, Windows(*[places] * 4), places, BINS, threads=3)
    yield "project", case(project, MIXING, (BINS,))


CASES = dict(each_stage())
STAGES = "project", "reweight", "average", "gains", "centre", "factor"
CASES["chain"] = chained(*(CASES[name] for name in STAGES))

OWN_TERMS, SLOPE, DEGRID = RANDOM.normal(size=(2, 3)), RANDOM.normal(size=CHANNELS), CASES["degrid"]
SLOPED = block_diag(*[np.diag(SLOPE)] * ROWS)
CASES["spectrum"] = case(
    SumOfTerms([DEGRID.operator] * 2, [None, SLOPE]) @ Mix(OWN_TERMS),
    np.hstack([DEGRID.matrix, SLOPED @ DEGRID.matrix]) @ np.kron(OWN_TERMS, np.eye(256)),
    (3, *IMAGE),
)


def as_the_product_chains_them():
    """With a centre of its own, two spectral terms and gains."""
    moved, gains, labels = CASES["centre"], CASES["gains"], np.where(SEEN.flag, -1, LABELS)
    points = UvPoints(
        SEEN.uvw, SEEN.frequencies, labels, WEIGHTS, [None, SLOPE], gains=gains.operator
    )
    gridders = dict.fromkeys((0, 1), DEGRID.operator.gridder)
    patch = Patch(gridders, PLANE)
    sky = moved.matrix
    matrix = CASES["average"].matrix @ gains.matrix @ np.hstack([sky, SLOPED @ sky])
    return case(points.chain(patch, BINS, threads=1), matrix, (2, *IMAGE))


CASES["patch"] = as_the_product_chains_them()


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
    y = given(forward.shape)
    assert np.vdot(flat(forward), flat(y)).real == pytest.approx(
        np.vdot(x, operator.adjoint(y)).real
    )
