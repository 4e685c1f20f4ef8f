"""What a user may choose about the solver."""

import math
from dataclasses import dataclass
from numbers import Integral

from mrop_plugin.core.errors import OptionError


@dataclass(frozen=True)
class SolverSettings:
    """The solver's settings: its method, the strength of its prior, and when to stop.

    Attributes:
        reg_scale: Multiplies every threshold, and the prior's θ.
        tolerance: Stop when a major cycle changes the model by less than this part of its norm
            (docs/methods/usara.md has the whole rule).
        max_cycles: The most major cycles. Each applies the exact operator once.
        minor_iterations: Forward-backward iterations on the PSF in each major cycle.
        prox_tolerance: Leave the prox when a dual step changes its result by less than this part.
        prox_iterations: The most dual steps of the prox in each minor iteration.
        threads: Threads for the wavelets and the Fourier transforms.
        plain: uSARA as the paper states it: pixels only, and the threshold that the noise gives.
        signed: Let the sky be negative too.
    """

    reg_scale: float = 1.0
    tolerance: float = 4e-3
    max_cycles: int = 40
    minor_iterations: int = 100
    prox_tolerance: float = 1e-4
    prox_iterations: int = 1
    threads: int = 1
    plain: bool = False
    signed: bool = False

    def __post_init__(self) -> None:
        if not 0 < self.reg_scale < math.inf:
            raise OptionError(f"reg_scale is {self.reg_scale}: give a finite number above 0.")
        for name in ("tolerance", "prox_tolerance"):
            if not 0 <= (value := getattr(self, name)) < math.inf:
                raise OptionError(f"{name} is {value}: give a finite number, 0 or more.")
        for name in ("max_cycles", "minor_iterations", "prox_iterations", "threads"):
            if not isinstance(value := getattr(self, name), Integral) or int(value) < 1:
                raise OptionError(f"{name} is {value}: give a whole number, 1 or more.")
