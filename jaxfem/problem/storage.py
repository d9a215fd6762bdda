"""From `storage=` to a form that has only an s."""

import functools
from typing import Any

from jaxfem.base.checks import require_function, require_pointwise
from jaxfem.problem.forms import WeakForm
from jaxfem.problem.regions import for_each_region, regional_form
from jaxfem.problem.term import Domain
from jaxfem.problem.users_forms import taken_by
from jaxfem.spaces.fields import Solved
from jaxfem.terms.coefficients import Coefficients, Form
from jaxfem.terms.sampling import Sampler


def storage_term(V: Solved, cells: Domain, storage: Any, sample: Sampler, coefficients: Coefficients) -> WeakForm:
    def as_form(function: Any) -> Form:
        require_function(function, "storage", "lambda u, du, x: u + u**3")
        require_pointwise(function, "storage", taken_by(function, coefficients))
        # It keeps the signature, which says what coefficients it takes.
        return functools.wraps(function, (), ())(lambda *point, **named: (function(*point, **named), 0.0))

    forms = for_each_region(storage, as_form)
    term = regional_form(V, cells, forms, sample, taken_by(storage, coefficients), "storage")
    if not any(map(term.function.reads, range(2 * len(term.fields)))):
        raise ValueError("the storage does not depend on u. It is what is stored, so write a capacity c as c * u.")
    return term
