"""A user's function as an argument of compiled code.

JAX knows a function by its identity. A fresh lambda then compiles again, and an old one keeps the values that it closed
over when it was first traced. So we trace the function at every call, which is quick. Its operations become the static
part of a pytree and its numbers the leaves: equal operations share compiled code, and the numbers are always today's.
"""

import dataclasses
import functools
import hashlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxfem.base.drivers import driver
from jaxfem.base.jaxprs import largest_array, run_equations
from jaxfem.base.pytree import pytree, static

# Rules that call other rules are followed to this depth.
MAX_RULES = 4


@dataclasses.dataclass(frozen=True)
class Program:
    """Operations, which are equal if their `structure` and their results' tree are."""

    structure: bytes
    opaque_parameters: tuple[Hashable, ...]
    result_tree: Any
    numbers: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    arguments: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    equations: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)
    results: tuple[Any, ...] = dataclasses.field(compare=False, repr=False)

    @functools.cached_property
    def largest_array(self) -> int:
        return largest_array(self.equations)


@pytree
class Closure:
    """A traced function. It takes arguments of the shapes and types with which it was traced."""

    numbers: tuple[Any, ...]
    program: Program = static()

    def __call__(self, *arguments: Any) -> Any:
        program, values = self.program, (*self.numbers, *jax.tree.leaves(arguments))
        known = dict(zip(map(id, (*program.numbers, *program.arguments)), values, strict=True))
        results = run_equations(program.equations, known, program.results)
        return jax.tree.unflatten(program.result_tree, map(jnp.asarray, results))

    def reads(self, place: int) -> bool:
        """Whether any operation or result takes this array among the arguments."""
        program = self.program
        atoms = (*program.results, *(atom for equation in program.equations for atom in equation.invars))
        return any(atom is program.arguments[place] for atom in atoms)


def trace(function: Callable[..., Any], *examples: Any, differentiable: bool = True) -> Closure:
    """The function as it is now, for arguments like the examples, which may be `jax.ShapeDtypeStruct`.

    A `custom_jvp` rule is traced and compared too. A `custom_vjp` cannot be, so a function with one equals no other.
    Both are ignored if the caller promises, with `differentiable=False`, to take no derivative.
    """
    # The lambda is new each time, which keeps JAX from recalling an earlier trace.
    with driver(numpy=False):
        closed, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
    jaxpr = closed.jaxpr
    atoms = [*(atom for equation in jaxpr.eqns for atom in equation.invars), *jaxpr.outvars]
    literals: list[Any] = list({id(atom): atom for atom in atoms if _is_number(atom)}.values())
    numbers = (*jaxpr.constvars, *literals)
    description = _Description(differentiable)
    description.add_operations((*numbers, *jaxpr.invars), jaxpr)
    program = Program(
        hashlib.sha256(repr(description.facts).encode()).digest(),
        tuple(description.opaque),
        jax.tree.structure(shapes),
        numbers,
        tuple(jaxpr.invars),
        tuple(jaxpr.eqns),
        tuple(jaxpr.outvars),
    )
    return Closure((*closed.consts, *(np.asarray(atom.val, atom.aval.dtype) for atom in literals)), program)


def _is_number(atom: Any) -> bool:
    """Whole numbers stay in the program, since they are mostly its own indices and counts."""
    kind = atom.aval
    return isinstance(atom, core.Literal) and (jnp.issubdtype(kind.dtype, np.inexact) or kind.shape != ())


class _Description:
    """The facts that fix a function's operations. Parameters that it cannot look into are kept as they are."""

    def __init__(self, differentiable: bool) -> None:
        self.facts: list[Any] = []
        self.opaque: list[Hashable] = []
        self.differentiable = differentiable
        self.rules: list[Any] = []
        self.seen: dict[tuple[Any, bool], int] = {}
        self.within_jit = False

    def add_operations(self, inputs: tuple[Any, ...], jaxpr: Any) -> None:
        places: dict[int, Any] = {id(variable): place for place, variable in enumerate(inputs)}
        self.opaque += [variable.aval for variable in inputs]

        def use(atoms: Any) -> None:
            self.facts.append([places[id(atom)] if id(atom) in places else self.constant(atom.val) for atom in atoms])

        for number, equation in enumerate(jaxpr.eqns):
            self.opaque.append(equation.primitive)
            use(equation.invars)
            parameters = equation.params
            if not self.differentiable and equation.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
                parameters = {"call_jaxpr": parameters["call_jaxpr"]}
            elif equation.primitive.name == "custom_jvp_call" and not self.within_jit and self.add_rule(equation):
                parameters = {name: value for name, value in parameters.items() if name != "jvp_jaxpr_fun"}
            # JAX recalls the traces under `jit`, so the rules there are the very same objects each time.
            outside, self.within_jit = self.within_jit, self.within_jit or equation.primitive.name == "jit"
            for name in sorted(parameters):
                self.facts.append(name)
                self.add_parameter(parameters[name])
            self.within_jit = outside
            places.update({id(variable): (number, k) for k, variable in enumerate(equation.outvars)})
        self.facts.append("results")
        use(jaxpr.outvars)

    def add_rule(self, equation: Any) -> bool:
        """Whether a `custom_jvp` rule could be described. Most call their own function, where the description ends."""
        parameters, plain = equation.params, _Description(differentiable=False)
        plain.add_parameter(parameters["call_jaxpr"])
        rule = parameters["jvp_jaxpr_fun"].debug_info.func_src_info, plain.facts, plain.opaque
        if rule in self.rules[-1:]:
            self.facts.append("the same rule")
            return True
        if parameters["symbolic_zeros"] or len(self.rules) >= MAX_RULES:
            return False
        try:
            changing = [False] * (len(equation.invars) - parameters["num_consts"])
            jaxpr, constants, _ = parameters["jvp_jaxpr_fun"].call_wrapped(*changing)
        except Exception:  # A rule may refuse to be used, which matters only if a derivative is taken.
            return False
        self.rules.append(rule)
        self.facts.append([self.constant(constant) for constant in constants])
        self.add_parameter(jaxpr)
        self.rules.pop()
        return True

    def add_parameter(self, value: Any) -> None:
        if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
            # A function under `jit` may stand in many places, and is described at the first.
            number = len(self.seen)
            self.facts.append(self.seen.setdefault((value, self.within_jit), number))
            if len(self.seen) == number:
                return
            jaxpr = getattr(value, "jaxpr", value)
            self.facts.append([self.constant(constant) for constant in getattr(value, "consts", ())])
            self.add_operations((*jaxpr.constvars, *jaxpr.invars), jaxpr)
        elif isinstance(value, tuple | list):
            self.facts.append(len(value))
            for entry in value:
                self.add_parameter(entry)
        else:
            self.opaque.append(value if isinstance(value, Hashable) else object())

    def constant(self, value: Any) -> Any:
        try:
            array = np.asarray(value)
        except TypeError:  # A tracer or a random key, which makes the function equal to no other.
            self.opaque.append(object())
            return None
        return array.dtype.str, array.shape, hashlib.sha256(array.tobytes()).digest()
