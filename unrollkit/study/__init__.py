"""Studies on Ray Tune, Optuna and MLflow. Private: see `unrollkit.__all__`."""
