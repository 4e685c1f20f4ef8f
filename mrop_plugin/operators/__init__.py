"""From an image to a band's measurements: windows, chunks, the engine, and the stages."""
