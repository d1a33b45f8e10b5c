"""The method of the paper. Private: see `unrollkit.__all__`."""
