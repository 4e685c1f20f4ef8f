"""The way back: from an archive to an ordinary Measurement Set."""
