"""Finding `InTime` among coefficients and conditions, however deep it stands."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from jaxfem.base.checks import users_code
from jaxfem.base.pytree import replace
from jaxfem.terms.coefficients import InTime
from jaxfem.terms.conditions import Dirichlet, Electrode, Neumann, Robin


def changes_in_time(data: Any) -> bool:
    return any(
        isinstance(leaf, InTime) for leaf in jax.tree.leaves(data, is_leaf=lambda node: isinstance(node, InTime))
    )


def at_time(data: Any, t: Array) -> Any:
    """The data with each `InTime` replaced by its value. `jax.tree.map` would lose the order of a dict."""
    if isinstance(data, InTime):
        with users_code("the function in InTime"):
            return data.at(t)
    if isinstance(data, Mapping):
        entries = {name: at_time(entry, t) for name, entry in data.items()}
        return OrderedDict(entries) if isinstance(data, OrderedDict) else entries
    if isinstance(data, list | tuple):
        return [at_time(entry, t) for entry in data]
    if isinstance(data, Dirichlet | Neumann | Robin | Electrode):
        return replace(data, **at_time(vars(data), t))
    return data
