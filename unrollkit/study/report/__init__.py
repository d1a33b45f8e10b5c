"""Tables, figures and the report of a study. Private: see `unrollkit.__all__`."""
