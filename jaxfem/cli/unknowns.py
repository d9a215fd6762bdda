"""What `jaxfem fit` looks for: numbers by name, and fields, with their starts, bounds and priors."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxfem.base.checks import require_choice
from jaxfem.base.messages import Message
from jaxfem.cli.problem import Problem
from jaxfem.cli.stepping import in_time
from jaxfem.cli.values import read_assignments, read_number, split_list, split_name
from jaxfem.equations.projection import interpolate
from jaxfem.inverse.estimate import Estimate
from jaxfem.inverse.matern import matern
from jaxfem.inverse.priors import Prior
from jaxfem.mesh.mesh import Mesh
from jaxfem.spaces.lagrange import lagrange
from jaxfem.terms.coefficients import Nodal


def read_starts(options: Namespace) -> dict[str, float]:
    taken = [*"t" * in_time(options), *(split_name(text)[0] for text in options.field)]
    starts = read_assignments(options.unknown, "unknown", taken)
    if not starts and not options.field:
        raise ValueError(
            Message("there is nothing to fit.", "unknown", "Pass --unknown NAME=START, or --field NAME=LENGTH,STD.")
        )
    return starts


class Unknowns:
    """`start`, `priors` and `bounds` are the arguments of `least_squares`. A field p is held as its logarithm."""

    def __init__(self, options: Namespace, mesh: Mesh, problem: Problem, starts: dict[str, float]) -> None:
        self.numbers = list(starts)
        self.W = lagrange(mesh) if options.field else None
        self.priors: dict[str, Prior] = {}
        for name, (length, std) in _pairs(options.field, "field", "LENGTH,STD").items():
            require_choice(name, ("p", "q", "f"), "the name in --field")
            if length is None or std is None or min(length, std) <= 0:
                raise ValueError(Message("the length and the spread must be two positive numbers.", "field"))
            self.priors[name] = self._prior(name, length, std, problem)
        self.start: dict[str, Any] = starts | {name: np.asarray(prior.mean) for name, prior in self.priors.items()}
        self.bounds: dict[str, tuple[float, float]] = {}
        for name, (low, high) in _pairs(options.bounds, "bounds", "LOW,HIGH").items():
            require_choice(name, self.start, "the name in --bounds")
            limits = np.array([-np.inf if low is None else low, np.inf if high is None else high])
            with np.errstate(divide="ignore"):
                low, high = np.log(np.maximum(limits, 0)) if self._logarithmic(name) else limits
            if not np.all((low <= self.start[name]) & (self.start[name] <= high)):
                raise ValueError(
                    f"{name} starts outside its --bounds, {limits[0]:g} to {limits[1]:g}. Start within them."
                )
            self.bounds[name] = low, high

    def coefficients(self, params: Mapping[str, Any]) -> dict[str, Nodal]:
        return {name: Nodal(jnp.exp(params[name]) if name == "p" else params[name], self.W) for name in self.priors}

    def fields(self, found: Estimate) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """Each field's values and deviations, which for p are p times those of its logarithm."""
        pairs = {name: (np.asarray(found.params[name]), np.asarray(found.std[name])) for name in self.priors}
        return {name: (np.exp(m), np.exp(m) * std) if name == "p" else (m, std) for name, (m, std) in pairs.items()}

    def band(self, found: Estimate, name: str) -> np.ndarray:
        """A field's values two deviations below and above. For p those are of its logarithm, so both are positive."""
        ends = np.asarray(found.params[name]) + np.array([[-2], [2]]) * np.asarray(found.std[name])
        return np.exp(ends) if self._logarithmic(name) else ends

    def _logarithmic(self, name: str) -> bool:
        return name == "p" and name in self.priors

    def _prior(self, name: str, length: float, std: float, problem: Problem) -> Prior:
        assert self.W is not None
        if varying := problem.uses[name] - set(problem.axes):
            raise ValueError(Message(f"this is the mean of the field's prior, so it cannot hold {min(varying)}.", name))
        given = problem.bound(name, {})
        mean = np.asarray(interpolate(self.W, float(name == "p") if given is None else given))
        if not np.isfinite(mean).all() or name == "p" and mean.min() <= 0:
            cause = "this is the mean of the field's prior, so it must be finite, and for p positive."
            raise ValueError(Message(cause, name))
        return matern(self.W, length, std, np.log(mean) if name == "p" else mean)


def _pairs(texts: list[str], field: str, form: str) -> dict[str, list[float | None]]:
    pairs: dict[str, list[float | None]] = {}
    for name, rest in map(split_name, texts):
        parts = split_list(rest or "")
        if len(parts) != 2 or name in pairs:
            raise ValueError(f"write --{field} {name}={form}, once for each name.")
        pairs[name] = [read_number(part, f"{field} {name}") if part.strip() else None for part in parts]
    return pairs
