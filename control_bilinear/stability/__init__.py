"""Stability of a small dense model over a range of constant or switching inputs."""
