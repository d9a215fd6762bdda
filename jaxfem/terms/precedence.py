"""Which entry of a dict wins where named parts overlap.

The later one does. But JAX sorts a dict that passes through a transformation, so a sorted dict's order tells nothing.
"""

import itertools
from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

from jaxfem.base.warn import warn

Memberships = frozenset[frozenset[str]]


def precedence(
    given: Mapping[Any, Any],
    names: list[str],
    memberships: Memberships,
    what: str,
    clash: Callable[[int, int], bool],
    transformed: Callable[[int], bool],
) -> list[int]:
    """The places of `names` in the order in which they apply. In a sorted dict, a part wins over one that holds it.

    Args:
        memberships: every set of names that some cell or node has.
        clash: whether the second of two entries would replace the first by something else.
        transformed: whether an entry may have passed through a transformation.
    """

    def within(a: int, b: int) -> bool:
        return all(names[b] in group for group in memberships if names[a] in group)

    def nested(a: int, b: int) -> bool:
        return within(a, b) and not within(b, a)

    places = list(range(len(names)))
    if isinstance(given, OrderedDict):
        return places
    shared = {pair for group in memberships for pair in itertools.permutations(group, 2)}
    pairs = [(a, b) for a, b in itertools.combinations(places, 2) if (names[a], names[b]) in shared and clash(a, b)]
    if not _is_sorted(list(given)):
        for a, b in pairs:
            if nested(a, b):
                warn(
                    f"in {what}, {names[a]!r} has no effect: it lies within the later {names[b]!r}. List it after that."
                )
        return places
    for a, b in pairs:
        if nested(a, b):
            if places.index(a) < places.index(b):
                places.remove(b)
                places.insert(places.index(a), b)
        elif not nested(b, a) and transformed(a) and transformed(b):
            warn(
                f"in {what}, {names[a]!r} and {names[b]!r} overlap, and the second wins there. JAX sorts the dicts "
                "that it transforms, so that may not be the order that you wrote. An OrderedDict keeps its order."
            )
    return places


def same_number(first: Any, second: Any) -> bool:
    return first is second or isinstance(first, int | float) and isinstance(second, int | float) and first == second


def _is_sorted(keys: list[Any]) -> bool:
    try:
        return keys == sorted(keys)
    except TypeError:
        return False
