"""Helpful errors for python-control functions that would treat a bilinear system as linear."""

import sys

#: The modules of `balred`, `h2syn` and `hinfsyn`. These functions read A, B and C without checking
#: the system's type, and so would silently ignore N and E. They offer no hook, so
#: `refuse_linear_tools` recognizes them by their module.
_MODULES_WITHOUT_TYPE_CHECK = frozenset({"control.modelsimp", "control.robust"})
#: Attributes that only linear systems have, and that python-control's linear functions access
#: first. Asking a bilinear system for one of them raises `NotLinearError`.
LINEAR_ONLY = frozenset(
    {"bandwidth", "damp", "dcgain", "frequency_response", "minreal", "poles", "zeros"}
    | {"frdata", "magnitude", "plot_phase", "response"}  # plots read these, as of response data
)
#: Attributes that a `MappedSS` does not offer, because the matrices act on the formulas' values and
#: not on its own inputs. Users find them in `sys.bilinear`.
MATRICES = frozenset({"A", "N", "B", "C", "D", "E", "drift", "offset"})
#: For each class, the advice that ends an error message.
REMEDIES = {
    "BilinearSS": "pass sys.linear_part(), or sys.linearize(sys.operating_point(u0)) for another "
    "point",
    "MappedSS": "pass sys.linearize(sys.operating_point(u0)), or take matrices from sys.bilinear",
}


class NotLinearError(TypeError, AttributeError):
    """Raised when a bilinear system is asked for an attribute that only linear systems have.

    As an `AttributeError` it makes `hasattr` return False, and callers can also catch it as a
    `TypeError`.
    """

    def __str__(self) -> str:
        name, kind = (*self.args, "BilinearSS")[:2]  # older pickles store only the name
        return f"a {kind} has no {name}, as it is not linear; {REMEDIES[kind]}"


def refuse_linear_tools() -> None:
    """Raise a `TypeError` if a python-control function without a type check is reading `sys.A`.

    The property `A` calls this function, so the reader is two stack frames up.
    """
    frame = sys._getframe(2)
    if frame.f_globals.get("__name__") in _MODULES_WITHOUT_TYPE_CHECK:
        raise TypeError(
            f"control.{frame.f_code.co_name} is for linear systems, and would ignore N and E. "
            f"Reduce a BilinearSS with bilinear_reduce, or {REMEDIES['BilinearSS']}."
        )
