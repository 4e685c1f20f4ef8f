# The public names. `__init__.py` reads this file, and imports each on first use.
from .convolution import spectral_norm as spectral_norm
from .dictionary import SaraDictionary as SaraDictionary
from .settings import SolverSettings as SolverSettings
from .solver import solve as solve
from .state import Cycle as Cycle
from .state import Solution as Solution
from .state import SolverState as SolverState
from .threshold import noise_level as noise_level
