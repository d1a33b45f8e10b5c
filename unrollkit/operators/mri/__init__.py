"""Multi-coil MRI: the operator, masks and coil maps. Private: see `unrollkit.__all__`."""
