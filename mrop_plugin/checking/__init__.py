"""What an archive has lost of its sets, and whether they may be deleted."""
