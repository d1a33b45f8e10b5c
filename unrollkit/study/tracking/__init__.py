"""Logging to MLflow. Private: see `unrollkit.__all__`."""
