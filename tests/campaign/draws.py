"""Random problems. Those of one `Program` have the same shapes, and so compile once."""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from campaign.dense import LONG, Dense

import jaxfem as fem

# The cell type, the cells a side and the degree. They lie on both sides of the size at which modes stop being dense.
MESHES = ("line", 40, 2), ("triangle", 15, 1), ("line", 240, 1), ("quadrilateral", 12, 1)
KINDS = "solve", "flux", "solve_form", "evolve", "eigenmodes", "fit", "least_squares"
# Problems in which something small or zero could be taken for rounding.
TRAPS = "zero_flux", "zero_component", "units", "small_start"
MODELS = "axisymmetric", "contact", "velocity", "bounds", "storage", "step_tol"
# The cells to the left of a joint.
JOINT = 5
# A program's seeds are this far apart.
STRIDE = 176


class Program(NamedTuple):
    """`held` counts the Dirichlet sides. The others are Robin, and with two there is no q."""

    kind: str
    mesh: tuple
    x64: bool
    solver: str | None
    held: int
    far: bool


def programs():
    listed = []
    choices = (
        each for kinds in (KINDS, TRAPS, MODELS) for each in itertools.product((0, 1), MESHES, (False, True), kinds)
    )
    for number, (named, mesh, x64, kind) in enumerate(choices):
        random = np.random.default_rng(number)
        solvers = ["direct", "gmres", "auto" if kind in ("solve_form", "zero_component", "units") else "cholesky"]
        solvers = solvers[:2] if kind == "velocity" else solvers
        solver = str(random.choice(solvers)) if named else None
        held, far = int(random.integers(3)), random.random() < 0.3
        listed.append(Program(kind, mesh, x64, solver, 2 if kind == "zero_component" else held, far))
    return listed


@functools.cache
def unit_space(mesh, components, _x64, **model):
    """Only the keywords in use are passed on, so that older releases can run the campaign too."""
    cell_type, n, degree = mesh
    axes = [np.linspace(0, 1, n + 1)] * (1 if cell_type == "line" else 2)
    mesh = fem.grid(*axes, cell_type=cell_type)
    if "jumps" in model:
        mesh = fem.mark(mesh, {model["jumps"]: lambda x: x.ravel()[0] == axes[0][JOINT]})
    return fem.lagrange(mesh, degree, components, **model)


class Draw:
    """Every number is rounded to the program's precision, so that both sides solve the same problem."""

    def __init__(self, program, seed):
        self.program, self.random = program, np.random.default_rng([13, seed])
        self.unit = unit_space(program.mesh, None, program.x64)
        self.length, self.conductivity, self.amplitude = (
            self.between(1e-3, 1e3),
            self.between(1e-6, 1e9),
            self.between(1e-6, 1e6),
        )
        self.level = self.rounded(self.amplitude * self.between(10, 1e3) * self.chance(0.5))
        self.draw_points()
        self.draw_terms()

    def between(self, low, high):
        return float(np.exp(self.random.uniform(np.log(low), np.log(high))))

    def chance(self, share):
        return bool(self.random.random() < share)

    def rounded(self, values):
        return np.asarray(values, float if self.program.x64 else np.float32).astype(float)[()]

    def draw_points(self):
        n, places = self.program.mesh[1], self.unit.mesh.points
        sizes = self.length / np.array([1, self.between(1, 1e3) if self.chance(0.3) else 1])
        origin = self.length * (self.between(1e4, 1e5) if self.program.far else self.between(1, 100) * self.chance(0.2))
        self.points = np.empty(places.shape)
        for axis in range(self.unit.dim):
            widths = self.between(1, 1e3) ** (self.random.choice([-1, 0, 1]) * np.linspace(0, 1, n))
            widths[self.random.integers(n)] *= self.between(1e-6, 1e-2) if self.chance(0.1) else 1
            ticks = np.append(0, np.cumsum(widths)) / widths.sum()
            self.points[:, axis] = origin + sizes[axis] * ticks[np.rint(places[:, axis] * n).astype(int)]

    def draw_terms(self):
        random, held, mesh = self.random, self.program.held, self.unit.mesh
        centres = mesh.points[mesh.cells].mean(1)
        patterns = (
            np.sin(random.uniform(3, 20) * centres[:, 0] + random.uniform(0, 6)) > 0,
            np.abs(centres - random.uniform(0.3, 0.7)).max(1) < 0.2,
            random.random(mesh.n_cells),
        )
        self.p = self.rounded(
            self.conductivity * self.between(1, 1e6) ** (random.choice([-1, 1]) * patterns[random.integers(3)])
        )
        typical = float(np.exp(np.log(self.p).mean()))
        self.rate = typical / self.length**2
        q = self.rate * self.between(1e-2, 1e3) * (held < 2 and self.chance(0.4))
        self.q = self.rounded(np.full(mesh.n_cells, q))
        self.source = self.rate * self.amplitude * np.cos(random.uniform(0, 6) * centres[:, 0])
        self.f = self.rounded(self.source * random.normal() * self.chance(0.7) + self.q * self.level)
        self.conditions = []
        for side in range(2):
            value = self.level + self.amplitude * random.normal()
            alpha = typical / self.length * (self.between(1e9, 1e14) if self.chance(0.15) else self.between(1e-2, 1e4))
            if side < held:
                self.conditions.append((None, self.rounded(value)))
            elif side == 1 and self.chance(0.3):
                self.conditions.append((self.rounded(0), self.rounded(typical / self.length * (value - self.level))))
            else:
                self.conditions.append((self.rounded(alpha), self.rounded(alpha * value)))
        # A few have a layer with p = 0, behind which nothing holds u, and no load.
        self.singular = self.program.kind in ("solve", "solve_form") and held < 2 and self.chance(0.05)
        if self.singular:
            layer = np.floor(centres[:, 0] * self.program.mesh[1])
            self.p, self.q, self.f = self.p * (layer != 5), 0 * self.q, self.f * (layer < 5)
            self.conditions[1] = self.rounded(0), self.rounded(0)

    def space(self, components=None, **options):
        return fem.move(unit_space(self.program.mesh, components, self.program.x64, **options), self.points)

    def bcs(self, data=None):
        """`data` replaces the two values or g."""
        data = [g for _, g in self.conditions] if data is None else data
        return {
            name: fem.Dirichlet(g) if alpha is None else fem.Robin(alpha, g)
            for name, (alpha, _), g in zip(("left", "right"), self.conditions, data)
        }

    def terms(self):
        q = None if self.program.held == 2 else fem.PerCell(self.q)
        return {"p": fem.PerCell(self.p), "q": q, "f": fem.PerCell(self.f), "bcs": self.bcs()}

    def dense(self, slope=0, **options):
        """The problem for u - level."""
        level, data = LONG(self.level), []
        for alpha, g in self.conditions:
            data.append(g - level * (1 if alpha is None else alpha))
        return self.dense_with(self.f - level * self.q, data, slope, **options)

    def dense_with(self, f, data, slope=0, radial=False, conductance=None):
        points, cells = self.points.astype(LONG), self.unit.mesh.cells
        if self.program.mesh[2] == 2:
            points = np.insert(points, range(1, len(points)), (points[1:] + points[:-1]) / 2, axis=0)
            cells = 2 * np.arange(len(cells))[:, None] + np.arange(3)
        ends = points[:, 0].min(), points[:, 0].max()
        sides = [(np.flatnonzero(points[:, 0] == x), alpha, g) for x, (alpha, _), g in zip(ends, self.conditions, data)]
        joint = None
        if conductance is not None:
            x = np.unique(points[:, 0])[JOINT * self.program.mesh[2]]
            face, renamed = np.flatnonzero(points[:, 0] == x), np.arange(len(points))
            renamed[face] = len(points) + np.arange(len(face))
            cells = np.where(points[cells, 0].max(1, keepdims=True) > x, renamed[cells], cells)
            points, joint = np.vstack([points, points[face]]), (face, renamed[face], LONG(conductance))
        return Dense(points, cells, self.p, self.q, f, sides, slope, radial, joint)
