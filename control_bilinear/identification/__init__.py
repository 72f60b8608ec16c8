"""Models, and their states, from measured inputs and outputs."""
