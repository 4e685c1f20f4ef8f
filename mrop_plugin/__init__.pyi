# The public names. `__init__.py` reads this file, and imports each on first use.
from .compression.acquisition.accumulator import Accumulator as Accumulator
from .core.errors import ArchiveError as ArchiveError
from .core.errors import DataError as DataError
from .core.errors import MropError as MropError
from .core.errors import OptionError as OptionError
from .core.errors import OutputError as OutputError
from .core.errors import ResourceError as ResourceError
from .gridding.direct import DirectGridder as DirectGridder
from .gridding.protocol import Gridder as Gridder
from .gridding.wgridder import WGridder as WGridder
from .imaging.reconstruction import reconstruct as reconstruct
from .operators.public import Archive as Archive
from .operators.public import Operator as Operator
from .operators.public import open_archive as open_archive
from .sensing.layout import Windows as Windows
from .sensing.model import SensingModel as SensingModel
from .sensing.model import SensingSettings as SensingSettings
from .simulation.metrics import log_snr as log_snr
from .simulation.metrics import relative_error as relative_error
from .simulation.metrics import snr as snr
from .simulation.voltages import simulate_voltages as simulate_voltages
from .tasks.check import check as check
from .tasks.compress import compress as compress
from .tasks.costs import costs as costs
from .tasks.demo import demo as demo
from .tasks.export import export as export
from .tasks.image import image as image
from .tasks.info import info as info
from .tasks.plan import plan as plan
from .tasks.predict import predict as predict
from .tasks.selfcal import selfcal as selfcal
from .tasks.simulate import simulate as simulate
from .tasks.study import study as study

__version__: str
