"""Speed and memory of whole runs, as ratios to floors that are measured beside them."""
