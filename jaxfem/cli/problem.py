"""From the options' text to the arguments of `solve` or `evolve`."""

import itertools
import operator
from argparse import Namespace
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfem.base.checks import require_choice, require_name
from jaxfem.base.messages import Message, about
from jaxfem.base.tracing import as_real
from jaxfem.cli.domain import periodic_pairs
from jaxfem.cli.formulas import Formula, value_of
from jaxfem.cli.stepping import in_time
from jaxfem.cli.tokens import tokenize
from jaxfem.cli.values import ASSIGNMENT, read_assignments, read_formula, read_number, split_list, split_name
from jaxfem.mesh.mesh import Mesh, with_parts
from jaxfem.mesh.periodic import require_pairs
from jaxfem.mesh.topology import vertex_set_keys
from jaxfem.reference.quadrature import clenshaw_curtis, gauss, lobatto
from jaxfem.results.errors import exact_flow, manufacture
from jaxfem.spaces.lagrange import lagrange
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import InTime, WithNormal
from jaxfem.terms.conditions import Contact, Dirichlet, Neumann, Robin

RULES = {"gauss": gauss, "lobatto": lobatto, "clenshaw_curtis": clenshaw_curtis}
TERMS = ("p", "q", "f", "capacity", "initial")
UNNAMED = "the rest of the boundary"
FLOATS = "with no q, and only fluxes on the boundary, u is fixed only up to a constant."


class Problem:
    """Everything is read and checked once. `arguments` then puts in the unknowns' values, which may be traced."""

    def __init__(self, options: Namespace, mesh: Mesh, unknowns: Collection[str] = ()) -> None:
        self.axes = "xyz"[: mesh.dim]
        self.in_time = in_time(options)
        self.given = read_assignments(options.set, "set", [*"t" * self.in_time, *unknowns])
        self.variables = [*self.axes, *"t" * self.in_time, *unknowns, *self.given]
        # By option, or for a condition by its boundary, the variables that its expressions hold.
        self.uses: dict[str, set[str]] = defaultdict(set)
        self.exact = None if options.exact is None else self._read(options.exact, "exact")
        self.terms = {name: self._coefficient(getattr(options, name), name, mesh) for name in TERMS}
        self.velocity = [self._read(text, "velocity") for own in options.velocity or () for text in split_list(own)]
        if self.velocity and len(self.velocity) != mesh.dim:
            raise ValueError(
                f"--velocity has {len(self.velocity)} parts, but it needs one for each of {mesh.dim} axes."
            )
        if self.in_time and options.mean is not None:
            raise ValueError("--mean is for a steady problem. In time, --initial sets the level of u.")
        self.mean = None if options.mean is None else read_formula(options.mean, "mean", [*unknowns, *self.given])
        self.conditions: dict[str, tuple[str, list[Formula]]] = {}
        for kind in ("neumann", "robin", "contact", "dirichlet"):
            for text in getattr(options, kind):
                self._add_condition(kind, text, mesh)
        self.options = {"solver": options.solver, "tol": options.tol, "max_iterations": options.max_iterations}
        if options.quadrature:
            with about("quadrature"):
                rule: Any = RULES[require_choice(options.quadrature[0].replace("-", "_"), RULES, "the rule")]
                points = read_number(options.quadrature[1], "quadrature")
                self.options["quadrature"] = rule(int(points) if points.is_integer() else points)
        self.periodic = require_pairs(mesh, periodic_pairs(options))
        self.axisymmetric, self.step_tol = options.axisymmetric, getattr(options, "step_tol", None)
        self.jumps = [split_name(text)[0] for text in (*options.jump, *options.contact)]
        if self.jumps and self.exact is not None:
            cause = "an exact solution cannot go with a joint, since it gives no condition there."
            raise ValueError(Message(cause, "exact"))
        if not self.conditions and self.floats and self.mean is None and self.exact is not None and not self.periodic:
            self.conditions["boundary"] = "dirichlet", []
        if self.floats and self.mean is None and self.exact is None and not self.in_time:
            remedy = (
                "Pass --mean VALUE to set its average, or hold a boundary with --dirichlet NAME=VALUE. The boundaries "
                f"are: {', '.join(mesh.boundaries)}."
            )
            raise ValueError(Message(FLOATS, "mean", remedy))

    @property
    def floats(self) -> bool:
        """Whether nothing but a mean could fix the level of u."""
        return self.terms["q"] in (None, 0.0) and {kind for kind, _ in self.conditions.values()} <= {
            "neumann",
            "contact",
        }

    def space(self, mesh: Mesh, degree: int) -> Space:
        return lagrange(mesh, degree, periodic=self.periodic, axisymmetric=self.axisymmetric, jumps=self.jumps)

    def completed(self, mesh: Mesh) -> Mesh:
        """The mesh with a name for the boundary that has no condition, whose flux the exact solution gives."""
        if self.exact is None:
            return mesh
        rest = mesh.boundaries["boundary"][~self._has_condition(mesh, "boundary")]
        if len(rest) == 0:
            return mesh
        self.conditions = {UNNAMED: ("neumann", []), **self.conditions}
        return with_parts(mesh, {UNNAMED: rest}, {})

    def insulated(self, mesh: Mesh, parts: Collection[str]) -> list[str]:
        """Those of the parts on which no condition acts."""
        return [name for name in parts if name in mesh.boundaries and not self._has_condition(mesh, name).any()]

    def exact_function(self, t: Any = None, numbers: Mapping[str, Any] | None = None) -> Callable[[Any], Any]:
        known = {**(numbers or {}), **({} if t is None else {"t": t})}
        return lambda x: as_real(value_of(self.exact or 0.0, self._at(x, known)))

    def arguments_in_time(self, unknowns: Mapping[str, Any], start: float) -> dict[str, Any]:
        """Only what changes is `InTime`, since the rest is then assembled once."""

        def at(t: Any) -> dict[str, Any]:
            return self.arguments({**unknowns, "t": as_real(t)})

        def followed(pick: Callable[[dict[str, Any]], Any], *sources: str) -> Any:
            changes = any("t" in self.uses[source] for source in sources)
            return InTime(lambda t: pick(at(t))) if changes else pick(first)

        def condition(name: str, kind: str) -> Any:
            derived = ["exact", "p"] * (self.exact is not None)

            def part(field: str, *more: str) -> Any:
                return followed(lambda arguments: getattr(arguments["bcs"][name], field), f"on {name}", *more)

            if kind == "dirichlet":
                return Dirichlet(part("value", *derived))
            if kind == "contact":
                return Contact(part("conductance"))
            return Neumann(part("g", *derived)) if kind == "neumann" else Robin(part("alpha"), part("g", *derived))

        first, initial = at(start), self.bound("initial", {**unknowns, "t": as_real(start)})
        return {
            "u0": initial if initial is not None else self.exact_function(as_real(start), unknowns),
            **{name: followed(operator.itemgetter(name), name) for name in ("p", "q", "capacity", "velocity")},
            "step_tol": self.step_tol,
            "f": followed(operator.itemgetter("f"), *(list(self.uses) if self.exact is not None else ["f"])),
            "bcs": OrderedDict((name, condition(name, kind)) for name, (kind, _) in self.conditions.items()),
            **self.options,
        }

    def bound(self, term: str, unknowns: Mapping[str, Any]) -> Any:
        """One of the `TERMS`, as a coefficient, or None."""
        return self._bound(self.terms[term], unknowns)

    def given_on(self, part: str, unknowns: Mapping[str, Any]) -> list[Any]:
        """The coefficients of a part's condition, without the one that an exact solution may give."""
        return [self._bound(formula, unknowns) for formula in self.conditions[part][1]]

    def arguments(self, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        """In time, `unknowns` holds t too."""
        p, q, f, capacity = (self.bound(term, unknowns) for term in ("p", "q", "f", "capacity"))
        t = unknowns["t"] if self.in_time else None
        p, capacity, exact = (
            1.0 if p is None else p,
            1.0 if capacity is None else capacity,
            self.exact_function(t, unknowns),
        )

        def rate(x: Any) -> Any:
            return jax.jacfwd(lambda t: self.exact_function(t, unknowns)(x))(t)

        def velocity(x: Any) -> Any:
            return jnp.stack([as_real(value_of(part, self._at(x, unknowns))) for part in self.velocity])

        carried = velocity if self.velocity else None
        if f is None and self.exact is not None:
            f = [_by_region(lambda part: manufacture(exact, part, velocity=carried, axisymmetric=self.axisymmetric), p)]
            f += [] if q is None else [_by_region(lambda part: manufacture(exact, 0.0, part), q)]
            f += [_by_region(lambda part: manufacture(rate, 0.0, part), capacity)] if self.in_time else []

        def derived_flux(alpha: Any) -> Any:
            def for_p(p: Any) -> WithNormal:
                flow, factor = exact_flow(exact, p), alpha if callable(alpha) else lambda _: alpha
                return WithNormal(lambda x, n: jnp.sum(flow(x) * n) + factor(x) * exact(x))

            return _by_region(for_p, p)

        bcs: dict[str, Any] = OrderedDict()
        for name, (kind, _) in self.conditions.items():
            given = self.given_on(name, unknowns)
            if kind == "dirichlet":
                bcs[name] = Dirichlet(given[0] if given else exact)
            elif kind == "contact":
                bcs[name] = Contact(given[0])
            elif kind == "neumann":
                bcs[name] = Neumann(given[0] if given else derived_flux(0.0))
            else:
                bcs[name] = Robin(given[0], given[1] if given[1:] else derived_flux(given[0]))
        mean = None if self.mean is None else value_of(self.mean, {**self.given, **unknowns})
        level = {"capacity": capacity} if self.in_time else {"mean": mean}
        return {"p": p, "q": q, "f": f, "bcs": bcs, "velocity": carried, **level, **self.options}

    def _has_condition(self, mesh: Mesh, part: str) -> np.ndarray:
        """For each of the part's facets."""
        own = mesh.boundaries[part]
        names = [*(name for name in self.conditions if name in mesh.boundaries), *itertools.chain(*self.periodic)]
        keys = vertex_set_keys(np.concatenate([own, *(mesh.boundaries[name] for name in names)]))
        return np.isin(keys[: len(own)], keys[len(own) :])

    def _bound(self, formula: Any, unknowns: Mapping[str, Any]) -> Any:
        if isinstance(formula, dict):
            return OrderedDict((name, self._bound(part, unknowns)) for name, part in formula.items())
        return (lambda x: formula(self._at(x, unknowns))) if callable(formula) else formula

    def _at(self, x: Any, unknowns: Mapping[str, Any]) -> dict[str, Any]:
        return {**dict(zip(self.axes, x if len(self.axes) > 1 else [x])), **self.given, **unknowns}

    def _read(self, text: str, field: str, source: str | None = None) -> Formula:
        formula, words = read_formula(text, field, self.variables), {token.text for token in tokenize(text.strip())}
        self.uses[source or field] |= words & set(self.variables) - set(self.given)
        return formula

    def _coefficient(self, texts: list[str] | None, term: str, mesh: Mesh) -> Formula | dict[str, Formula] | None:
        if texts is None:
            return None
        if len(texts) == 1 and split_name(texts[0])[1] is None:
            return self._read(texts[0], term)
        parts: dict[str, Formula] = {}
        for text in texts:
            for name, value in map(
                split_name,
                [text]
                if split_name(text)[0] in mesh.regions and len(ASSIGNMENT.findall(text)) == 1
                else split_list(text),
            ):
                if value is None or name in parts:
                    cause = "there is more than one value for a place. Give it no more than once, or once a region"
                    raise ValueError(Message(f"{cause} as REGION=VALUE. Decimals take a point.", term))
                with about(term):
                    region = require_name(name, mesh.regions, "region")
                parts[region] = self._read(value, f"{term} {name}", term)
        return parts

    def _add_condition(self, kind: str, text: str, mesh: Mesh) -> None:
        name, rest = split_name(text)
        others = [*mesh.point_sets, *mesh.regions] if kind == "dirichlet" else []
        require_name(name, [*mesh.boundaries, *others], "boundary, point set or region" if others else "boundary")
        if name in self.conditions:
            raise ValueError(f"the part {name!r} has two conditions. Give it one.")
        parts = [] if rest is None else split_list(rest) if kind == "robin" else [rest]
        needed = 2 if kind == "robin" else 1
        if not needed - (self.exact is not None) <= len(parts) <= needed:
            form = "ALPHA,G" if kind == "robin" else "VALUE"
            raise ValueError(f"write --{kind} {name}={form}. Only with --exact may the last value be left out.")
        self.conditions[name] = kind, [self._read(part, f"{kind} {name}", f"on {name}") for part in parts]


def _by_region(derive: Callable[[Any], Any], coefficient: Any) -> Any:
    """derive(coefficient), region by region if it is given so."""
    return (
        OrderedDict((name, derive(part)) for name, part in coefficient.items())
        if isinstance(coefficient, dict)
        else derive(coefficient)
    )
