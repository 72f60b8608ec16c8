"""The bilinear system, its algebra and the ways to build one."""

from .bilinear import BilinearSS
from .convert import bilinear_ss

__all__ = ["BilinearSS", "bilinear_ss"]  # pickles look for them here
