"""`forced_response` of small models, against python-control."""

import control as ct
import numpy as np
from measure import best_time, figure, header, row
from plants import rail

import control_bilinear as cb

LOOSE = 1e-3


def linear_part(model, times, inputs):
    linear = model.linear_part()
    traces = np.reshape(inputs, (model.ninputs, -1, len(times))).swapaxes(0, 1)
    return best_time(lambda: [ct.forced_response(linear, times, u) for u in traces], 5)[0]


def distance(outputs, exact):
    return (abs(outputs - exact).max(-1) / abs(exact).max(-1)).max()


def adaptive(model, times, inputs):
    """The first trace at a tight tolerance, by the adaptive steps that an uneven grid gets."""
    inputs = inputs[:, 0] if np.ndim(inputs) == 3 else np.atleast_2d(inputs)
    times = np.insert(times, 1, times[:2].mean())
    inputs = np.insert(inputs, 1, inputs[:, :2].mean(1), axis=1)
    return np.delete(cb.forced_response(model, times, inputs, rtol=1e-10).y, 1, axis=-1)


def against(label, name, baseline, model, times, inputs):
    ours, response = best_time(lambda: cb.forced_response(model, times, inputs), 9)
    loose = best_time(lambda: cb.forced_response(model, times, inputs, rtol=LOOSE), 9)[0]
    first = response.y[:, 0] if np.ndim(inputs) == 3 else response.y
    error, theirs = distance(first, adaptive(model, times, inputs)), baseline(model, times, inputs)
    cells = f"{figure(ours)} s", f"{error:.0e}", f"{figure(loose)} s", name, f"{figure(theirs)} s"
    row(label, *cells, figure(ours / theirs))


def against_stock_integrators(label, model, times, inputs):
    """Each integrator is tightened until it meets 1e-6, and the fastest counts."""
    exact, fastest = adaptive(model, times, inputs), (np.inf, "none")
    ours, response = best_time(lambda: cb.forced_response(model, times, inputs), 3)
    for method in ("LSODA", "RK45", "BDF"):
        for rtol in 10.0 ** -np.arange(5, 11):
            options = {
                "solve_ivp_method": method,
                "solve_ivp_kwargs": {"rtol": rtol, "atol": rtol / 100},
            }
            seconds, theirs = best_time(
                lambda o=options: ct.input_output_response(model, times, inputs, **o)
            )
            if met := distance(theirs.y, exact) <= 1e-6:
                fastest = min(fastest, (seconds, method))
            if met or seconds > min(fastest[0], 10):
                break
    seconds, method = fastest
    cells = f"{figure(ours)} s", f"{distance(response.y, exact):.0e}", method
    row(label, *cells, f"{figure(seconds)} s", figure(ours / seconds))


def main():
    plant, rng = cb.models.heat(23), np.random.default_rng(0)
    rom, stock = cb.bilinear_reduce(plant, 10, "truncate"), "`ct.forced_response`, linear part"
    header("Work", "Ours", "Our error", f"At rtol={LOOSE:g}", "Baseline", "Its time", "Ratio")
    times = np.linspace(0, 20, 20_001)
    against("Order 10, 20,001 samples", stock, linear_part, rom, times, np.sin(20 * times))
    times, noise = np.linspace(0, 0.5, 501), rng.uniform(-20, 0, (1, 50, 501))
    against("Order 10, 50 traces of 501 samples of noise", stock, linear_part, rom, times, noise)
    if (steel := rail(1357)) is not None:
        model, times = cb.bilinear_reduce(steel, 20, "truncate"), np.linspace(0, 4500, 5001)
        for kind, inputs in [
            ("seven sines", np.sin(np.outer(np.arange(1, 8), times) / 300)),
            ("noise", rng.uniform(0, 1, (7, 5001))),
        ]:
            label = f"Rail, order 20, 5,001 samples of {kind}"
            against(label, stock, linear_part, model, times, inputs)

    header("Work", "Ours", "Our error", "`ct.input_output_response` to 1e-6", "Its time", "Ratio")
    times = np.linspace(0, 5, 5001)
    against_stock_integrators("Order 10, 5,001 samples", rom, times, np.sin(20 * times))
    times = np.linspace(0, 0.5, 501)
    against_stock_integrators("`heat(23)`, 501 samples", plant, times, np.sin(20 * times))


if __name__ == "__main__":
    main()
