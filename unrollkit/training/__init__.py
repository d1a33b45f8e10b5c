"""Training, scoring and memory. Private: see `unrollkit.__all__`."""
