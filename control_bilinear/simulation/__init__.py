"""Time responses, and the comparison of reduced models with their plant."""
