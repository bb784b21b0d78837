"""Speed, accuracy and memory, as ratios to peers in one run: `python -m benchmarks`."""
