"""Forward operators, boxes and the approximation. Private: see `unrollkit.__all__`."""
