"""The generalized Lyapunov and Sylvester equations of bilinear models, in dense form."""
