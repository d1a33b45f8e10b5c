"""The commands that need no Ray, one module each. Private: see `unrollkit.__all__`."""
