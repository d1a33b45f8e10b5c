"""The kinds of scan, one file each. Private: see `unrollkit.__all__`."""
