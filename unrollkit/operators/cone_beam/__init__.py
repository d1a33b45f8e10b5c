"""Cone-beam CT: geometry, projectors and FDK. Private: see `unrollkit.__all__`."""
