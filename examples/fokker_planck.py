"""The Fokker-Planck benchmark: a force moves a probability density between two wells.

Mass is conserved, so the plant has a pole at 0. B is zero, so all motion comes from the start.
"""

import numpy as np

import control_bilinear as cb

grid = 50, 30
plant, start = cb.models.fokker_planck(*grid), cb.models.stationary_density(*grid)
rom = cb.bilinear_reduce(
    plant, inputs=cb.InputRange(-1, 1), interval=cb.TimeWindow(0, 20), initial_states=start
)
print(rom.reduction, end="\n\n")

# Push to the right, and then shake ever faster while pulling to the left.
t = np.linspace(0, 20, 401)
force = np.where(t < 8, 0.9, -0.5 + 0.5 * np.sin((t - 8) ** 2 / 6))
result = cb.compare(plant, rom, t, force, start)
print(result, end="\n\n")

masses = result.responses[0].outputs
print(f"the right well holds up to {masses[1].max():.3f} of the mass")
print(f"the model's total mass stays within {abs(masses.sum(0) - 1).max():.1e} of 1")
result.plot().figure.savefig("fokker_planck.png")
