"""The networks that act as priors. Private: see `unrollkit.__all__`."""
