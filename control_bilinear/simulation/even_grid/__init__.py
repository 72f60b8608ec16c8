"""Fast simulation of small dense models on a uniform grid, where all steps share their matrices."""
