"""`forced_response` against python-control's integrators, at equal or better accuracy."""

import itertools

import control as ct
import numpy as np
from measure import best_time, isolated
from scipy.integrate import solve_ivp

import control_bilinear as cb


def reference(sys, times, u):
    """A tight integration by SciPy, restarted at each sample, where the input has a kink."""
    x, outputs = np.zeros(sys.nstates), [0.0]
    for span in itertools.pairwise(times):

        def rate(t, x):
            return sys.dynamics(t, x, [np.interp(t, times, u)])

        x = solve_ivp(rate, span, x, "DOP853", rtol=1e-12, atol=1e-15).y[:, -1]
        outputs.append((sys.C @ x)[0])
    return np.array(outputs)


def contest(label, sys, times, u):
    exact = reference(sys, times, u)

    def error(response):
        return float(abs(response.outputs - exact).max() / abs(exact).max())

    ours, response = best_time(lambda: cb.forced_response(sys, times, u), 5)
    print(f"{label}: {ours:.3f} s, error {error(response):.1e}")
    # Each stock integrator is tightened until it meets 1e-6, and then our own error.
    goals = (1e-6, max(error(response), 1e-10))
    fastest = dict.fromkeys(goals, (np.inf, "none"))
    for method in ("LSODA", "RK45", "RK23", "DOP853", "BDF", "Radau"):
        for rtol in 10.0 ** -np.arange(3, 14):
            options = {
                "solve_ivp_method": method,
                "solve_ivp_kwargs": {"rtol": rtol, "atol": rtol / 100},
            }
            seconds, theirs = best_time(
                lambda o=options: ct.input_output_response(sys, times, u, **o)
            )
            for goal in goals:
                if error(theirs) <= goal:
                    fastest[goal] = min(fastest[goal], (seconds, f"{method}, rtol {rtol:g}"))
            if error(theirs) <= goals[1] or seconds > min(fastest[goals[1]][0], 30):
                break
    for goal, (seconds, setting) in fastest.items():
        print(f"  to {goal:.0e}: {seconds:.2f} s ({setting}), {seconds / ours:.1f} times ours")


def large():
    times = np.linspace(0, 0.5, 201)
    return best_time(lambda: cb.forced_response(cb.models.heat(200), times, np.sin(20 * times)))[0]


def main():
    plant = cb.models.heat(23)
    times = np.linspace(0, 5, 5001)
    contest(
        "order 10, 5,001 samples",
        cb.bilinear_reduce(plant, 10, "truncate"),
        times,
        np.sin(20 * times),
    )
    for stop in (0.5, 5):
        times = np.linspace(0, stop, 501)
        contest(f"heat(23), 501 samples to {stop} s", plant, times, np.sin(10 / stop * times))
    seconds, peak = isolated(large)
    print(f"heat(200), 201 samples: {seconds:.1f} s, peak memory {peak:.2f} GB")


if __name__ == "__main__":
    main()
