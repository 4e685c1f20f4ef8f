"""Reading visibilities through one protocol, and writing them. Each format has a folder."""
