"""The stages that turn visibilities into measurements, one sensing model to a file."""
