"""The names that mean something in a file, as patterns for either letter case."""

import re

SAMPLE_TIME = "ts|dt|tsam|t_s|sample_?time|sampling_?time"
NUMBERED = r"n_?\d+"
#: In A0 + p1 A1 + p2 A2 + ..., the number of the first term, and the full name of any.
ZERO, TERM = "_?0+", r"(.*[._])?(a_?\d.*|(?-i:A).+)"
#: In upper case only, since f, g, h and q are common names for logs.
HIGHER_TERMS = "(?-i:[FGHQ])"
#: COMSOL's names in Mc x' = MA x + MB u. Its A and B are those after division by Mc.
COMSOL = {"A": "(?-i:M[Cc]?A)", "B": "(?-i:M[Cc]?B)", "E": "(?-i:M[Cc])"}
FIRST_ORDER = "|".join([NUMBERED, "[a-en]", *COMSOL.values()])
SECOND_ORDER = "[km]|c[pv]|n_damping|n_stiffness"
KNOWN = f"{FIRST_ORDER}|{SECOND_ORDER}|drift|offset|mass|{HIGHER_TERMS}|{SAMPLE_TIME}"


def is_one_of(pattern: str, name: str) -> bool:
    """Whether a name fits a pattern."""
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None
