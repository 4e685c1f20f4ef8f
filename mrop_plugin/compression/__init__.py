"""From an observation to an archive: survey, size, measure and seal."""
