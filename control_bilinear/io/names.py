"""Regular expressions for the variable names that `load` recognizes.

They are matched in either letter case, except for the parts inside ``(?-i:...)``.
"""

import re

SAMPLE_TIME = "ts|dt|tsam|t_s|sample_?time|sampling_?time"
#: The numbered coupling matrices: N1, N_2 and so on.
NUMBERED = r"n_?\d+"
#: The number 0 in the name of the first term of a parametric sum A0 + p1 A1 + p2 A2 + ...
ZERO = "_?0+"
#: The full name of any term of such a sum, such as A1, sys.A_2 or Atop.
TERM = r"(.*[._])?(a_?\d.*|(?-i:A).+)"
#: The usual names of quadratic and cubic terms. Only upper case counts, since f, g, h and q are
#: common names for logged signals.
HIGHER_TERMS = "(?-i:[FGHQ])"
#: COMSOL's names for A, B and E, from its form Mc x' = MA x + MB u. The variables that COMSOL
#: itself calls A and B are Mc⁻¹ MA and Mc⁻¹ MB.
COMSOL = {"A": "(?-i:M[Cc]?A)", "B": "(?-i:M[Cc]?B)", "E": "(?-i:M[Cc])"}
FIRST_ORDER = "|".join([NUMBERED, "[a-en]", *COMSOL.values()])
SECOND_ORDER = "[km]|c[pv]|n_damping|n_stiffness"
KNOWN = f"{FIRST_ORDER}|{SECOND_ORDER}|drift|offset|mass|{HIGHER_TERMS}|{SAMPLE_TIME}"


def is_one_of(pattern: str, name: str) -> bool:
    """Whether the whole of `name` matches the regular expression `pattern`, in any letter case."""
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None
