"""The wording of what cannot be estimated."""

from collections.abc import Sequence

from mfam._errors import counted, listing
from mfam._typing import Pair


def cannot_estimate(pair: Pair, reason: str) -> str:
    """The sentence for a block that is out of reach."""
    a, b = pair
    what = f"intraclass correlation of {a!r}" if a == b else f"correlation of {a!r} and {b!r}"
    return f"Cannot estimate the {what}: {reason}"


def constant_traits(names: Sequence[str], role: str, n_people: float, adjusted: bool) -> str:
    """The reason for refusing traits that do not vary."""
    subject = f"trait {names[0]!r} is" if len(names) == 1 else f"traits {listing(names)} are"
    after = ", once adjusted," if adjusted else ""
    return (
        f"{subject} constant{after} among the {counted(n_people, 'person', 'people')} in role "
        f"{role!r}. Leave {'it' if len(names) == 1 else 'them'} out of traits=."
    )
