"""What every layer shares: geometry, units, Stokes planes, spectra, blocks, errors and files."""
