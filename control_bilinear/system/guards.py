"""Clear refusals where python-control would take a bilinear system for a linear one."""

import sys

#: `balred`, `h2syn` and `hinfsyn` read A, B and C without a look at the type, and so would drop N
#: and E in silence. They offer no hook, so they are known by the modules that they live in.
_UNCHECKED = frozenset({"control.modelsimp", "control.robust"})
#: What python-control's other linear tools first ask a system for.
LINEAR_ONLY = frozenset(
    {"bandwidth", "damp", "dcgain", "frequency_response", "minreal", "poles", "zeros"}
    | {"frdata", "magnitude", "plot_phase", "response"}  # the plots take it for their data
)
#: What a `MappedSS` leaves to its `bilinear`, as they do not act on its inputs.
MATRICES = frozenset({"A", "N", "B", "C", "D", "E", "drift", "offset"})
REMEDIES = {
    "BilinearSS": "pass sys.linear_part(), or sys.linearize(sys.operating_point(u0)) for another "
    "point",
    "MappedSS": "pass sys.linearize(sys.operating_point(u0)), or take matrices from sys.bilinear",
}


class NotLinearError(TypeError, AttributeError):
    """For attributes of linear systems: False to `hasattr`, and a `TypeError` to any caller."""

    def __str__(self) -> str:
        name, kind = (*self.args, "BilinearSS")[:2]  # an older pickle has no kind
        return f"a {kind} has no {name}, as it is not linear; {REMEDIES[kind]}"


def refuse_linear_tools() -> None:
    """Raise if the caller's caller is one of the tools that do not check."""
    frame = sys._getframe(2)
    if frame.f_globals.get("__name__") in _UNCHECKED:
        raise TypeError(
            f"control.{frame.f_code.co_name} is for linear systems, and would ignore N and E. "
            f"Reduce a BilinearSS with bilinear_reduce, or {REMEDIES['BilinearSS']}."
        )
