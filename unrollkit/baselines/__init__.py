"""Methods to compare against. Private: see `unrollkit.__all__`."""
