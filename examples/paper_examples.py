"""The three examples of Zulfiqar et al., each on its band and its window, with error plots.

The paper gives neither its power system nor its heat constants. Those two models are our own, of
the same sizes, so their errors do not compare with the paper's.
"""

import warnings

import numpy as np

import control_bilinear as cb

seven, power = cb.models.illustrative(), cb.models.power_system()
#: The plant, the interval, the order, the input's frequency and the end of the simulation.
EXAMPLES = {
    "illustrative_band": (seven, cb.FrequencyBand(4, 6), 1, 5, 10),
    "illustrative_window": (seven, cb.TimeWindow(0, 0.5), 3, 5, 1),
    "power_band": (power, cb.FrequencyBand(2, 4), 9, 3, 20),
    "power_window": (power, cb.TimeWindow(0, 2), 9, 3, 4),
    "heat_band": (cb.models.heat(50), cb.FrequencyBand(0, 2), 1, 1, 10),
    "heat_window": (cb.models.heat(23), cb.TimeWindow(0.5, 1.5), 1, 1, 2),
}

for title, (plant, interval, order, omega, stop) in EXAMPLES.items():
    prefix = "TL" if isinstance(interval, cb.TimeWindow) else "FL"
    print(f"\n{plant.name} on {interval}, order {order}")
    roms = []
    for method in ("BT", prefix + "BT", "HOMORA", prefix + "HMORA", prefix + "PHMORA", "optimal"):
        own = None if method in ("BT", "HOMORA") else interval
        with warnings.catch_warnings(action="ignore", category=cb.BilinearWarning):
            rom = cb.bilinear_reduce(plant, order, method, own, terms=4, name=method)
        if rom.reduction.stable:
            roms.append(rom)
            note = ", not converged" if rom.reduction.converged is False else ""
            print(f"{method:10}H2 error {cb.h2_norm(plant - rom, interval, terms=4):.4e}{note}")
        else:
            print(f"{method:10}unstable, and left out")
    t = np.linspace(0, stop, 301)
    result = cb.compare(plant, roms, t, np.tile(0.01 * np.sin(omega * t), (plant.ninputs, 1)))
    print(result)
    result.plot().figure.savefig(f"{title}.png")
