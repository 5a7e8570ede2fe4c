"""Progress bars that stay out of sight unless the work turns out to be long."""

from collections.abc import Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def track(items: Iterable[T], label: str, show: bool = True) -> Iterator[T]:
    """Iterate, with a bar on standard error once two seconds have passed."""
    if not show:
        return iter(items)
    from tqdm import tqdm

    return iter(tqdm(items, desc=label, delay=2, leave=False))
