"""Random formulas with their values in NumPy, and a fuzz run of 20,000 damaged texts."""

import collections
import random
import time
import warnings

import numpy as np
from measure import figure, header, row

import control_bilinear as cb

#: Formulas in a and b that are finite for both in [0.25, 2], and between them use each operation.
EVERY_OPERATION = [
    "a**b - sqrt(a) / b",
    "-exp(a) * log(b) + (a - 1)**2",
    "sin(a) * cos(b) + tanh(a * b)",
    "abs(a - b) + min(a, b) + 3 * max(a, 1) + sqrt(max(a - 3, 0))",
    "interp(a, [0.5, 1, 1.5], [1, 3, 2])",
    "2",
]
NAMES = ["flow", "u[0]", "lambda"]
SINGLE = {"-": np.negative} | {
    name: getattr(np, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tanh", "abs")
}
INFIX = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "**": np.power}
PIECES = [
    *NAMES,
    *SINGLE,
    *INFIX,
    *"()[],.^%@&|~<=:;#'\"\\{}\n\t\0 é²٣\ud800",
    *["min", "max", "interp", "pi", "//", "1e999", "9**9**9", "0", "1j", "0x1f", "1_0", "..."],
    *["nan", "True", "None", " if ", " else ", " for ", "__import__('os')", ".real", "x=1", "f'"],
]


def random_formula(rng, depth):
    """A text, and the same as a function of the inputs (3, ...)."""
    kind = rng.random() if depth else 0
    if kind < 0.15:
        if (k := rng.randrange(4)) < 3:
            return NAMES[k], lambda u: u[k]
        text, value = rng.choice([("pi", np.pi), ("2", 2.0), (".5", 0.5), ("3e-1", 0.3)])
        return text, lambda u: value + 0 * u[0]
    (a, f), (b, g) = random_formula(rng, depth - 1), random_formula(rng, depth - 1)
    if kind < 0.4:
        name = rng.choice(list(SINGLE))
        return f"{name}({a})", lambda u: SINGLE[name](f(u))
    if kind < 0.75:
        sign = rng.choice(list(INFIX))
        return f"({a}) {sign} ({b})", lambda u: INFIX[sign](f(u), g(u))
    if kind < 0.82:
        power = rng.choice([-2, -1, 0, 2, 3, 0.8])
        return f"({a})**{power}", lambda u: np.power(f(u), float(power))
    if kind < 0.92:
        name, pick = rng.choice([("min", np.min), ("max", np.max)])
        return f"{name}({a}, {b}, 0.7)", lambda u: pick([f(u), g(u), 0.7 + 0 * u[0]], 0)
    xs = sorted(rng.uniform(-2, 2) for _ in range(rng.randint(2, 6)))
    ys = [rng.uniform(-2, 2) for _ in xs]
    return f"interp({a}, {xs}, {ys})", lambda u: np.interp(f(u), xs, ys)


def damaged(rng):
    """A formula with pieces put in, cut out, or repeated up to and past the limits."""
    text = random_formula(rng, rng.randint(0, 4))[0]
    for _ in range(rng.randint(0, 3)):
        place, piece = rng.randint(0, len(text)), rng.choice(PIECES)
        text = text[:place] + piece * rng.randint(0, 1) + text[place + rng.randint(0, 2) :]
    if rng.random() < 0.05:
        before, after = rng.choice(
            [("-", ""), ("(", ")"), ("sin(", ")"), ("", "+flow"), ("flow**", ""), ("[", "]")]
        )
        count = int(10 ** rng.uniform(1, 4.4))
        text = before * count + text + after * count
    return text


def fuzz(count, seed=0):
    """The number of each outcome, and the longest time. Anything but a `ValueError` escapes."""
    rng, plant = random.Random(seed), cb.BilinearSS(-1, 1, 1, 1)
    outcomes, longest = collections.Counter(), 0
    for _ in range(count):
        text, start, outcome = damaged(rng), time.process_time(), "refused"
        try:
            with warnings.catch_warnings(action="error"):
                sys = cb.map_inputs(plant, [text], NAMES)
                outcome = "system, not finite at a point"
                assert np.isfinite(sys.linearize(1, [0.3, 0.6, 1.1]).B).all()
                outcome = "system"
        except ValueError as error:
            assert "formula" in str(error), text
        outcomes[outcome] += 1
        longest = max(longest, time.process_time() - start)
    return outcomes, longest


def main():
    outcomes, longest = fuzz(20_000, seed=1)
    header(*outcomes, "slowest")
    row(*outcomes.values(), f"{figure(1e3 * longest)} ms")


if __name__ == "__main__":
    main()
