"""Reading volumes and scans, and writing volumes. Private: see `unrollkit.__all__`."""
