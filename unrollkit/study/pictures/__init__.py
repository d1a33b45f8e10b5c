"""The studies that train nothing. Private: see `unrollkit.__all__`."""
