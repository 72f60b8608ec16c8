"""The Kalman filter of a model whose inputs are not known exactly."""
