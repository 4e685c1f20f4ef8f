"""What imaging leaves on disk: FITS images, the restoring beam and the summary picture."""
