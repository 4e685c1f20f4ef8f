import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from mrop_plugin.solvers.hybrid.stamps import Stamps
from tests.solvers.fields import SIZE, Field

FIELD = Field([])
KERNEL = FIELD.psf.astype(np.float32)
EVERYWHERE = np.ones((SIZE, SIZE), bool)
STAMPS = Stamps(KERNEL, EVERYWHERE, 1e-4)
POINTS = np.array([[30.4, 41.7, 1.0], [33.1, 44.5, 0.5], [70.9, 12.2, 2.0]])
INNER = st.floats(8, SIZE - 9)


def drawn(points, stamps=STAMPS):
    stamps.draw(np.array(points, float), image := np.zeros((SIZE, SIZE)))
    return image


def images_of(basis):
    images = np.zeros((3 * len(basis), SIZE, SIZE))
    for unit, image in zip(np.eye(len(images)), images, strict=True):
        basis.add(unit.reshape(-1, 3), image)
    return images


@given(INNER, INNER, st.floats(-3, 0))
def test_a_stamp_has_the_visibilities_of_its_point_to_within_the_noise(y, x, exponent):
    flux = 10**exponent
    stamp = drawn([[y, x, flux]])
    error = FIELD.predicted(stamp) - FIELD.visibilities([y, x, flux, 0])
    assert stamp.sum() == pytest.approx(flux, rel=1e-9)
    assert np.sqrt(np.mean(abs(error) ** 2)) < 1e-4


def test_a_faint_point_takes_fewer_pixels_than_a_bright_one():
    bright, faint = (np.count_nonzero(drawn([[30.4, 41.7, flux]])) for flux in (1, 1e-3))
    assert faint <= 25 < bright


def test_a_stamp_keeps_its_flux_within_a_mask_and_the_image():
    allowed = EVERYWHERE.copy()
    allowed[:, 44:] = False
    image = drawn([[30.4, 41.7, 1], [0.2, 5.3, 2]], Stamps(KERNEL, allowed, 1e-4))
    assert image.sum() == pytest.approx(3) and not image[:, 44:].any()


def test_the_slopes_are_those_of_a_moving_stamp():
    _, down, across = images_of(STAMPS.basis(POINTS[:1]))
    for slope, move in ((down, (1e-4, 0, 0)), (across, (0, 1e-4, 0))):
        assert_allclose(
            slope, (drawn(POINTS[:1] + move) - drawn(POINTS[:1] - move)) / 2e-4, 0, 1e-6
        )


def test_the_adjoint_and_the_gram_matrix_are_those_of_the_drawn_images():
    basis = STAMPS.basis(POINTS)
    images = images_of(basis)
    flat, other = (
        images.reshape(len(images), -1),
        np.random.default_rng(0).normal(size=images[0].shape),
    )
    assert_allclose(basis.adjoint(other).ravel(), flat @ other.ravel(), atol=1e-10)
    gram = flat @ np.array([FIELD.hessian(image).ravel() for image in images]).T
    assert_allclose(np.triu(basis.gram(KERNEL)), np.triu(gram), atol=1e-5)
