"""From an image to a band's measurements: bins, chunks, the engine, and the stages."""
