"""Electric circuits."""

import numpy as np
import scipy.sparse as sp

from .._arguments.scalars import count
from .._runtime.memory import require_memory
from ..system.bilinear import BilinearSS
from ..system.carleman import carleman
from .parts import carleman_nodes, first_entry


def boost(sections: int = 19) -> BilinearSS:
    r"""An averaged boost converter that feeds a load of 20 Ω through a cable.

    The input is the duty d, usually between 0.2 and 0.8. The supply of 12 V is a constant term.

    .. math::

        220\,\mu\mathrm{H}\; \dot i &= 12 - 0.08\, i - (1 - d)\, v_0 \\
        100\,\mu\mathrm{F}\; \dot v_0 &= (1 - d)\, i - i_1 \\
        5\,\mu\mathrm{H}\; \dot i_k &= v_{k-1} - 0.02\, i_k - v_k \\
        4.7\,\mu\mathrm{F}\; \dot v_k &= i_k - i_{k+1}

    The last current is that of the load. Start-up from rest takes some 20 ms.

    Parameters
    ----------
    sections : int, optional
        The sections of the cable; with 0 the load sits at the converter.

    Returns
    -------
    BilinearSS
        A dense system with the states ``i, v0, i1, v1, ...``, from ``duty`` to the load's
        ``voltage`` and the inductor's ``current``, in volts and amperes.

    Examples
    --------
    >>> cb.models.boost().operating_point(0.5).outputs.round(4)
    array([23.1884,  2.3188])
    """
    sections = count(sections, "sections", 0)
    n = 2 + 2 * sections
    require_memory(64 * n**2, f"boost with {sections} sections", "Use fewer sections.")
    storage = np.array([220e-6, 100e-6, *[5e-6, 4.7e-6] * sections])
    losses = np.array([0.08, 0, *[0.02, 0] * sections])
    losses[-1] = 1 / 20
    switch = np.zeros((n, n))
    switch[0, 1], switch[1, 0] = 1, -1
    return BilinearSS(
        np.eye(n, k=-1) - np.eye(n, k=1) - np.diag(losses),
        switch,
        None,
        np.eye(n)[[-1, 0]],
        E=np.diag(storage),
        drift=12 * np.eye(n)[0],
        name="boost",
        inputs="duty",
        outputs=["voltage", "current"],
        states=["i", "v0", *(f"{kind}{k + 1}" for k in range(sections) for kind in "iv")],
    )


def rc_ladder(nodes: int) -> BilinearSS:
    r"""The RC ladder with diodes, in second-order Carleman form.

    With :math:`g(v) = e^{40 v} + v - 1` and :math:`y = v_1`,

    .. math::

        \dot v_1 &= -g(v_1) - g(v_1 - v_2) + u \\
        \dot v_i &= g(v_{i-1} - v_i) - g(v_i - v_{i+1}) \\
        \dot v_n &= g(v_{n-1} - v_n)

    At ten nodes the series radius is 1.22, so the full series needs an input scale below 0.9.

    Parameters
    ----------
    nodes : int
        The number of capacitors.

    Returns
    -------
    BilinearSS
        A sparse system with nodes + nodes² states, one input and one output.

    Examples
    --------
    >>> round(cb.series_radius(cb.models.rc_ladder(10)), 2)
    1.22
    """
    n = carleman_nodes(nodes)
    # ``drops @ v`` gives the voltage w over each branch. The branch's current is g(w) = 41 w + 800
    # w² + ..., whose first two terms give the linear and the quadratic part.
    drops = (2 * first_entry(n) - sp.eye_array(n) + sp.eye_array(n, k=-1)).tocsr()
    squares = sp.vstack([sp.kron(drops[[j]], drops[[j]], "csr") for j in range(n)])
    first = np.eye(n, 1)
    ladder = carleman(-41 * drops.T @ drops, -800 * drops.T @ squares, first, first.T)
    ladder.update_names(name="rc_ladder")
    return ladder
