"""Readers of volumes and scans. Private: see `unrollkit.__all__`."""
