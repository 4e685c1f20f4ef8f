"""From dirty images to a model of the sky: the major cycles, and a folder for each method."""
