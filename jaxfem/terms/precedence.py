"""Which entry of a dict wins where named parts overlap.

The later one does. But JAX sorts a dict that passes through a transformation, so a sorted dict's order tells nothing.
"""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

from jaxfem.base.warn import warn

Memberships = frozenset[frozenset[str]]


class Settled(OrderedDict[str, Any]):
    """Conditions of our own making, of which the user needs no warning."""


def precedence(
    given: Mapping[Any, Any],
    names: list[str],
    memberships: Memberships,
    what: str,
    clash: Callable[[int, int], bool],
    transformed: Callable[[int], bool],
    hides: Callable[[int, int], bool] = lambda *_: True,
) -> list[int]:
    """The places of `names` in the order in which they apply. In a sorted dict, a part wins over one that holds it.

    Args:
        memberships: every set of names that some cell or node has.
        clash: whether the second of two entries would replace the first by something else.
        transformed: whether an entry may have passed through a transformation.
        hides: whether the second of two entries leaves nothing of the first where they meet.
    """

    def within(a: int, b: int) -> bool:
        return all(names[b] in group for group in memberships if names[a] in group)

    def nested(a: int, b: int) -> bool:
        return within(a, b) and not within(b, a)

    places = list(range(len(names)))
    if isinstance(given, Settled):
        return places
    shared = {pair for group in memberships for pair in itertools.product(group, repeat=2)}
    pairs = [(a, b) for a, b in itertools.combinations(places, 2) if (names[a], names[b]) in shared and clash(a, b)]
    pairs = [(a, b) for a, b in pairs if names[a] != names[b]]
    for a, b in pairs if not isinstance(given, OrderedDict) and _is_sorted(list(given)) else ():
        if nested(a, b):
            if places.index(a) < places.index(b):
                places.remove(b)
                places.insert(places.index(a), b)
        elif not nested(b, a) and transformed(a) and transformed(b):
            warn(
                f"in {what}, {names[a]!r} and {names[b]!r} overlap, and the second wins there. JAX sorts the dicts "
                "that it transforms, so that may not be the order that you wrote. An OrderedDict keeps its order."
            )
    for rank, a in enumerate(places):
        later = [b for b in places[rank + 1 :] if (names[a], names[b]) in shared and hides(a, b)]
        groups = (group for group in memberships if names[a] in group)
        if any(clash(a, b) for b in later) and all(any(names[b] in group for b in later) for group in groups):
            others = " and ".join(dict.fromkeys(repr(names[b]) for b in later))
            warn(f"in {what}, {names[a]!r} has no effect: it lies within the later {others}. List it last.")
    return places


def same_number(first: Any, second: Any) -> bool:
    return (
        first is second or all(isinstance(each, int | float | complex) for each in (first, second)) and first == second
    )


def _is_sorted(keys: list[Any]) -> bool:
    try:
        return keys == sorted(keys)
    except TypeError:
        return False
