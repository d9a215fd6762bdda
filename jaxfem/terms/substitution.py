"""Replacing one kind of coefficient, such as `InTime`, however deep it stands among coefficients and conditions."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from typing import Any

import jax
from jax import Array

from jaxfem.base.checks import users_code
from jaxfem.base.pytree import replace
from jaxfem.terms.coefficients import InTime
from jaxfem.terms.conditions import Contact, Dirichlet, Electrode, Neumann, Robin


def holds(data: Any, kind: Any) -> bool:
    return any(isinstance(leaf, kind) for leaf in jax.tree.leaves(data, lambda node: isinstance(node, kind)))


def at_time(data: Any, t: Array) -> Any:
    def value(given: InTime) -> Any:
        with users_code("the function in InTime"):
            return given.at(t)

    return substituted(data, InTime, value)


def substituted(data: Any, kind: Any, function: Callable[[Any], Any]) -> Any:
    """The data with the function applied to each entry of that kind. `jax.tree.map` would lose the order of a dict."""
    if isinstance(data, kind):
        return function(data)
    if isinstance(data, Mapping):
        entries = {name: substituted(entry, kind, function) for name, entry in data.items()}
        return OrderedDict(entries) if isinstance(data, OrderedDict) else entries
    if isinstance(data, list | tuple):
        return [substituted(entry, kind, function) for entry in data]
    if isinstance(data, Dirichlet | Neumann | Robin | Electrode | Contact):
        return replace(data, **substituted(vars(data), kind, function))
    return data
