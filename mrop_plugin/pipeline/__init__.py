"""The steps that commands share, from a Measurement Set to an archive to an image."""
