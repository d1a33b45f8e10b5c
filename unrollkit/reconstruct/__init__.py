"""From a scan to a volume: starts, TV, models. Private: see `unrollkit.__all__`."""
