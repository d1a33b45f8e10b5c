"""Reading CT scans. Private: see `unrollkit.__all__`."""
