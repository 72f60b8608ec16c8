"""System identification and state estimation from measured inputs and outputs."""
