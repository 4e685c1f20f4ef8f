"""The .mrop file format, as docs/reference/archive-format.md describes it."""
