"""Fitting a model to sampled inputs and outputs. This layer never sees the plant's matrices."""
