"""The numbers by which a Measurement Set names correlations and spectral frames."""

# casacore's Stokes codes, from 1.
CORRELATIONS = ("I", "Q", "U", "V", "RR", "RL", "LR", "LL", "XX", "XY", "YX", "YY")

# casacore's MFrequency codes, from 0, as FITS's SPECSYS spells them.
SPECTRAL_FRAMES = (
    "SOURCE", "LSRK", "LSRD", "BARYCENT", "GEOCENTR", "TOPOCENT", "GALACTOC", "LOCALGRP", "CMBDIPOL"
)  # fmt: skip
