"""Terms such as `age**2` and `age*sex`. They are read as names and powers, and never evaluated."""

import re
from collections import Counter
from collections.abc import Container


def factors(term: str, known: Container[str]) -> dict[str, int]:
    """The power of each covariate in a term. A `known` name is itself, whatever it looks like."""
    if not isinstance(term, str) or term in known:
        return {term: 1}
    powers = Counter[str]()
    for part in re.split(r"(?<!\*)\*(?!\*)", term):
        match = re.fullmatch(r"\s*([^*]*[^*\s])\s*(?:\*\*\s*([1-9])\s*)?", part)
        if match is None:
            return {term: 1}
        powers[match[1]] += int(match[2] or 1)
    return powers
