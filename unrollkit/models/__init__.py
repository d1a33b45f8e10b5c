"""The network, subproblems and inference. Private: see `unrollkit.__all__`."""
