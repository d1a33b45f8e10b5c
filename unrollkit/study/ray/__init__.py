"""Running trials on Ray. Private: see `unrollkit.__all__`."""
