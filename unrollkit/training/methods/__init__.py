"""The reconstruction methods, one file each. Private: see `unrollkit.__all__`."""
