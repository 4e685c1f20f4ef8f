"""One round of CASA's gaincal and applycal, for a Python that has casatasks.

python benchmarks/gaincal.py obs.ms p|ap
"""

import sys

import casadata
from casaconfig import config

config.measurespath, config.datapath = casadata.datapath, [casadata.datapath]
config.measures_auto_update = config.data_auto_update = False
config.logfile = f"{sys.argv[1]}.log"

from casatasks import applycal, gaincal  # noqa: E402

ms, mode = sys.argv[1:]
# Each hand of each spectral window gets its own gain in every integration.
gaincal(vis=ms, caltable=f"{ms}.gains", solint="int", calmode=mode, solnorm=mode == "ap")
applycal(vis=ms, gaintable=[f"{ms}.gains"], calwt=False)
