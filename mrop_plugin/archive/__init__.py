"""The .mrop file format, as docs/archive-format.md describes it."""
