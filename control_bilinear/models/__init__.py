"""Models to try the methods on."""

from .circuits import boost, rc_ladder
from .grids import burgers, fokker_planck, heat, stationary_density
from .paper import illustrative, power_system

__all__ = [
    "boost",
    "burgers",
    "fokker_planck",
    "heat",
    "illustrative",
    "power_system",
    "rc_ladder",
    "stationary_density",
]
