"""The schema, the presets and the parts, with no torch. Private: see `unrollkit.__all__`."""
