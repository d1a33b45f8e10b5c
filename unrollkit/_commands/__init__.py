"""The commands, one module each. Private: see `unrollkit.__all__`."""
