"""Speed, memory and quality, as ratios measured in one run. `make bench` runs them."""
