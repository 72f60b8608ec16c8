"""A model from a log: a heated vessel whose fan changes how fast it cools."""

import numpy as np

import control_bilinear as cb

rng = np.random.default_rng(0)


def log(samples):
    """The rig, from an unknown start, with jitter in the times, noise and lost samples."""
    t = np.cumsum(rng.uniform(1.9, 2.1, samples))
    heater, fan = (np.repeat(rng.random(samples), hold)[:samples] for hold in (23, 37))
    wall, water, readings = *rng.uniform(25, 35, 2), []
    for step, power, speed in zip(np.diff(t, append=t[-1]), 200 * heater, fan, strict=True):
        readings.append(water + rng.normal(0, 0.03) if rng.random() > 0.05 else np.nan)
        flow = 8 * (wall - water)
        wall += step * (power - flow) / 150
        water += step * (flow - (3 + 12 * speed**0.8) * (water - 20)) / 400
    return t, [heater, fan], readings


model = cb.bilinear_fit([log(1500), log(800)], 2, name="vessel")
print(model.reduction, end="\n\n")

fresh = log(1000)
result = cb.compare(fresh, model)
print(result)
print(f"the error in a fresh run is {result.output_errors[0]:.3g}")
print("that run starts from", cb.estimate_state(model, fresh).round(2))
result.plot().figure.savefig("measurements.png")
