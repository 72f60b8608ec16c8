"""The errors for the seven-state example of Zulfiqar et al., beside the published ones.

The paper cuts the series at four terms, and stops its iterations after ten sweeps.
"""

import warnings

import control_bilinear as cb

plant = cb.models.illustrative()
ROWS = [
    (
        cb.TimeWindow(0, 0.5),
        3,
        {"BT": 0.0850, "TLBT": 0.0135, "HOMORA": 0.0385, "TLHMORA": 0.0125, "TLPHMORA": 0.0121},
    ),
    (
        cb.FrequencyBand(4, 6),
        1,
        {"BT": 1.1995, "FLBT": 1.1893, "HOMORA": 1.0302, "FLHMORA": 1.0318, "FLPHMORA": 0.8640},
    ),
]

for interval, order, published in ROWS:
    print(f"\nH2 error on {interval} at order {order}\n{'method':10}{'paper':>8}{'here':>8}")
    for method, figure in [*published.items(), ("optimal", None)]:
        sweeps = 10 if figure and isinstance(interval, cb.FrequencyBand) else None
        own = None if method in ("BT", "HOMORA") else interval
        with warnings.catch_warnings(record=True, action="always") as caught:
            rom = cb.bilinear_reduce(plant, order, method, own, terms=4, max_iter=sweeps)
        error = cb.h2_norm(plant - rom, interval, terms=4)
        print(f"{method:10}{f'{figure:.4f}' if figure else '':>8}{error:8.4f}")
        for warning in caught:
            print(f"    {warning.category.__name__}: {warning.message}")
        if method == "FLHMORA":
            print("    history:", *(f"{error:.4f}" for error in rom.reduction.history))
