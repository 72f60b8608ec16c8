"""The search for the input under which two models differ most, on bare arrays."""
