"""The bilinear system, its algebra and the ways to build one."""

from .bilinear import BilinearSS

#: Saved pickles may name the class as `control_bilinear.system.BilinearSS`.
__all__ = ["BilinearSS"]
