"""The one generalized equation, solved densely or on a compressed model."""
