"""Time stepping of small dense models under piecewise constant ("held") inputs, on plain arrays."""
