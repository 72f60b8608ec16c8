"""The bilinear system, its algebra and the ways to build one."""

from .bilinear import BilinearSS

#: Systems pickled by the first release name their class as `control_bilinear.system.BilinearSS`.
__all__ = ["BilinearSS"]
