"""The names that mean something in a file, as patterns for either letter case."""

import re

SAMPLE_TIME = "ts|dt|tsam|t_s|sample_?time|sampling_?time"
NUMBERED = r"n_?\d+"
#: In upper case only, since f, g, h and q are common names for logs.
HIGHER_TERMS = "(?-i:[FGHQ])"
FIRST_ORDER = f"{NUMBERED}|[a-en]"
SECOND_ORDER = "[km]|c[pv]|n_damping|n_stiffness"
KNOWN = f"{FIRST_ORDER}|{SECOND_ORDER}|drift|offset|mass|{HIGHER_TERMS}|{SAMPLE_TIME}"


def is_one_of(pattern: str, name: str) -> bool:
    """Whether a name fits a pattern."""
    return re.fullmatch(pattern, name, re.IGNORECASE) is not None
