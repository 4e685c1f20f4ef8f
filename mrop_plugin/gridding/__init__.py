"""Between images and visibilities."""
