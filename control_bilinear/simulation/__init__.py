"""Time responses of bilinear and nonlinear plants, and the integrators behind them."""
