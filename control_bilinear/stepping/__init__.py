"""Steps and runs under held inputs, on bare arrays."""
