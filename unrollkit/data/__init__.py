"""Phantoms, simulation, splits and the cache. Private: see `unrollkit.__all__`."""
