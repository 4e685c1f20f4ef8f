"""Sources outside the image: finding them, and a model of each, which is taken from the data."""
