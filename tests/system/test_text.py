from xml.etree import ElementTree

import numpy as np
from plants import random_plant

import control_bilinear as cb


def shown(sys):
    """The pieces of text in the notebook form, which must be well formed."""
    return list(ElementTree.fromstring(sys._repr_html_()).itertext())


def test_a_large_system_is_brief():
    sys = cb.models.heat(100)
    for text in (repr(sys), str(sys), "".join(shown(sys))):
        assert len(text) < 300
        assert "10000" in text


def test_a_dozen_states_show_every_matrix():
    sys = random_plant(12, inputs=7, outputs=9)
    for text in (str(sys), "".join(shown(sys))):
        for matrix in (sys.A, *sys.N, sys.B, sys.C):
            assert all(f"{entry:.5g}" in text for entry in matrix.flat)
    assert str(sys).count("\n") < 9 * 13 + 2 * 10 + 6  # no row is folded


def test_constant_terms_show_only_if_there_are_any():
    sys = cb.BilinearSS(-1, None, 1, 1, E=2.2e-7, drift=12, offset=-273.15)
    assert "E x' = A x + sum_k u_k N[k] x + B u + drift, y = C x + D u + offset" in shown(sys)
    for line in ("E = [[2.2e-07]]", "N[0] = 0", "drift = [12]", "offset = [-273.15]"):
        assert line in str(sys).splitlines()
    assert "drift" not in str(cb.BilinearSS(-1, 1, 1, 1))


def test_names_stay_text_in_a_notebook():
    sys = cb.BilinearSS(-np.eye(1), 1, 1, 1, name="a$b$<i>", inputs="<script>&", outputs="$y$")
    assert all(name in "".join(shown(sys)) for name in ("a$b$<i>", "<script>&", "$y$"))
    assert all(piece.count("$") < 2 for piece in shown(sys))
