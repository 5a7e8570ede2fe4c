"""`mfam relatives`: correlations by relationship, in any pedigree."""

from argparse import Namespace
from collections.abc import Callable, Mapping
from typing import Any

from mfam.families.container import Families
from mfam.fitting.relatives import WEIGHTS, estimate_relatives
from mfam.results.fit import Fit


def add_options(add: Callable[..., object]) -> None:
    """The command's own options."""
    several = {"nargs": "+", "action": "extend", "metavar": "RELATIONSHIP", "default": []}
    add(
        "--weights",
        type=_weights,
        default="adaptive",
        help=f"{', '.join(WEIGHTS)}, or a working heritability (default: adaptive)",
    )
    add("--by-sex", **several, help="relationships to split by the two people's sexes")
    add("--by-line", **several, help="relationships to split into paternal and maternal")


def fit(families: Families, args: Namespace, shared: Mapping[str, Any]) -> Fit:
    """The fit that the options ask for."""
    return estimate_relatives(
        families,
        weights=args.weights,
        by_sex=args.by_sex,
        by_line=args.by_line,
        cross_traits=args.cross_traits is None,
        rng=args.seed or 0,
        **shared,
    )


def _weights(text: str) -> str | float:
    try:
        return float(text)
    except ValueError:
        return text
