"""Least squares for the points' fluxes and positions, with the PSF standing in for the Hessian."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from mrop_plugin.solvers.convolution import LEAST_FALLOFF, PsfConvolution
from mrop_plugin.solvers.hybrid.stamps import Basis, Stamps

# The most points whose normal equations are solved as one dense system.
GROUP = 300

# Points that all but coincide make the equations singular, so each diagonal grows by this part.
_RIDGE = 1e-4

# A linear step is trusted to move a point by this many of the beam's standard deviations.
_LONGEST_MOVE = 0.7

_CONJUGATE_STEPS = 4

# The equations only steer the steps, so stamps of this reach will do for them.
_ROUGH_REACH = 3


@dataclass(frozen=True, eq=False)
class _Group:
    """The factored normal equations of one group of nearby points."""

    members: np.ndarray
    factor: tuple[np.ndarray, bool]
    fluxes: np.ndarray  # the equations of the fluxes alone, as their upper triangle
    falloff: np.ndarray  # (member, 1)


@dataclass(frozen=True, eq=False)
class Normal:
    """The normal equations of some points, factored. Those between distant groups are left out."""

    basis: Basis
    groups: list[_Group]

    @classmethod
    def of(
        cls,
        stamps: Stamps,
        points: np.ndarray,
        convolution: PsfConvolution,
        origin: tuple[int, int] = (0, 0),
        ridge: float = 0.0,
    ) -> "Normal":
        """`convolution` is for the part of the image that starts at `origin`.

        Each diagonal grows by the part `ridge`.
        """
        basis, groups = stamps.basis(points).moved(origin), []
        for members in _neighbourhoods(basis.middles, np.arange(len(basis))):
            gram = stamps.basis(points[members], _ROUGH_REACH).gram(convolution.kernel)
            diagonal = np.diag_indices_from(gram)
            # A stamp of one pixel has no slopes.
            gram[diagonal] += (_RIDGE + ridge) * gram[diagonal] + 1e-9 * gram.max()
            falloff = convolution.falloff[tuple(basis.middles[members].T)].clip(LEAST_FALLOFF)
            fluxes = gram[::3, ::3].copy()
            groups.append(_Group(members, _factored(gram), fluxes, falloff[:, None].astype(float)))
        return cls(basis, groups)

    def solve(self, slopes: np.ndarray) -> np.ndarray:
        amounts = np.zeros_like(slopes)
        for group in self.groups:
            scaled = (slopes[group.members] / group.falloff).ravel()
            scaled = cho_solve(group.factor, scaled, check_finite=False)
            amounts[group.members] = scaled.reshape(-1, 3) / group.falloff
        return amounts

    def solve_fluxes(self, slopes: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
        """For points that stay in place, each held by a prior of that `stiffness`; all (point,)."""
        fluxes = np.zeros_like(slopes)
        for group in self.groups:
            members, falloff = group.members, group.falloff[:, 0]
            factor = _factored(group.fluxes + np.diag(stiffness[members] / falloff**2))
            solved = cho_solve(factor, slopes[members] / falloff, check_finite=False)
            fluxes[members] = solved / falloff
        return fluxes

    def fit(
        self, residual: np.ndarray, convolution: PsfConvolution, pull: np.ndarray
    ) -> np.ndarray:
        """The amounts of the basis that explain `residual` best, with a prior's `pull` on flux."""
        slopes = self.basis.adjoint(residual)
        slopes[:, 0] -= pull
        direction = self.solve(slopes)
        if len(self.groups) == 1:
            return direction
        amounts, size = np.zeros_like(slopes), np.vdot(slopes, direction)
        for _ in range(_CONJUGATE_STEPS):
            image = np.zeros(residual.shape, np.float32)
            self.basis.add(direction, image)
            response = self.basis.adjoint(convolution(image))
            if (curvature := np.vdot(direction, response)) <= 0:
                break
            amounts += size / curvature * direction
            slopes = slopes - size / curvature * response
            turned = self.solve(slopes)
            before, size = size, np.vdot(slopes, turned)
            direction = turned + size / before * direction
        return amounts


def stepped(points: np.ndarray, amounts: np.ndarray, stamps: Stamps) -> np.ndarray:
    """`points` with `amounts` of their basis added: a change of flux, and flux times a move."""
    flux = points[:, 2] + amounts[:, 0]
    larger = np.where(abs(flux) > abs(points[:, 2]), flux, points[:, 2])
    moves = amounts[:, 1:] / np.where(larger, larger, np.inf)[:, None]
    lengths = np.sqrt(np.einsum("pi,ij,pj->p", moves, stamps.curvature, moves))
    moves *= (_LONGEST_MOVE / np.maximum(lengths, _LONGEST_MOVE))[:, None]
    places = points[:, :2] + moves
    places = np.where(stamps.room(places)[:, None] < 0, points[:, :2], places)
    places = np.where(stamps.room(places)[:, None] == 0, np.rint(places), places)
    return np.column_stack([places, flux, points[:, 3:]])


def _neighbourhoods(places: np.ndarray, members: np.ndarray) -> list[np.ndarray]:
    """`members`, halved along their longer side until each part is small enough."""
    if len(members) <= GROUP:
        return [members] if len(members) else []
    axis = np.ptp(places[members], axis=0).argmax()
    halves = np.array_split(members[places[members, axis].argsort(kind="stable")], 2)
    return [group for half in halves for group in _neighbourhoods(places, half)]


def _factored(gram: np.ndarray) -> tuple[np.ndarray, bool]:
    try:
        return cho_factor(gram, check_finite=False)
    except np.linalg.LinAlgError:
        # A PSF that is not quite an autocorrelation has eigenvalues a little below zero.
        lift = 1e-3 * gram.max() - np.linalg.eigvalsh(gram, "U")[0]
        return cho_factor(gram + lift * np.eye(len(gram)), check_finite=False)
