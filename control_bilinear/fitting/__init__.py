"""The fit of a model to runs of inputs and outputs. It knows no plant."""
