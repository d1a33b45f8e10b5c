"""The FFT approximation of the normal operator, and its fit. Private: see `unrollkit.__all__`."""
