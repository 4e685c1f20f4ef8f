"""Where and how well the sky was sampled: blocks of rows, weights, and their coding."""
