"""One trial of each kind: it returns jaxfem's error over the error that is allowed."""

import jax.numpy as jnp
import numpy as np
from campaign.dense import LONG

import jaxfem as fem

# An error is allowed up to this share of the result's variation, and this many roundings of its size.
SHARE, ROUNDINGS = {False: 2e-3, True: 1e-6}, 32
# A fit's chi-square may be this far above its minimum. In float32 that is what SHARE allows in each of its twelve data.
CHI_SQUARE = {False: 0.5, True: 1e-3}


class NotConverged(Exception):
    pass


def options(draw):
    return {} if draw.program.solver is None else {"solver": draw.program.solver}


def field_error(draw, actual, expected, variation, level=None):
    level = draw.level if level is None else level
    rounding = ROUNDINGS * np.finfo(actual.dtype).eps * abs(expected + level).max()
    return abs(np.asarray(actual, LONG) - level - expected).max() / (SHARE[draw.program.x64] * variation + rounding)


def solve(draw):
    u = fem.solve(draw.space(), **draw.terms(), **options(draw))
    if draw.singular:
        return np.inf
    expected = draw.dense().solve()
    return field_error(draw, u, expected, np.ptp(expected))


def flux(draw):
    V = draw.space()
    actual = fem.flux(V, fem.solve(V, **draw.terms(), **options(draw)), "left", **draw.terms())
    dense = draw.dense()
    left, right = dense.fluxes()
    flow = abs(right) + abs(dense.f).sum()
    # The products of q and of Robin's alpha with the level are rounded, as if the level were a little off there.
    shifts = [draw.dense_with(0, np.eye(2)[side] * alpha) for side, (alpha, _) in enumerate(draw.conditions) if alpha]
    conductance = dense.q.sum() + sum(abs(shift.fluxes()[0]) for shift in shifts)
    data = 4 * np.finfo(actual.dtype).eps * abs(draw.level) * conductance
    return abs(float(actual) - left) / (SHARE[draw.program.x64] * max(abs(left), flow / 100) + data)


def solve_form(draw):
    """With the default solver, the field is the second of two components, beside a far larger linear one."""
    linear = np.zeros(1) if draw.singular else draw.dense().solve()
    slope = draw.rounded(draw.random.uniform(-0.2, 0.2) / max(float(abs(linear).max()), draw.amplitude))
    factors = np.array([2.0 ** draw.random.integers(27), 1]) if draw.program.solver is None else np.array(1.0)
    slopes = slope * (factors.ndim == 0 or np.array([0, 1]))

    def form(u, du, x, p, q, level, slope):
        return q * u, (p * (1 + slope * (u - level)) * du.T).T

    coefficients = {"p": fem.PerCell(draw.p), "q": fem.PerCell(draw.q), "level": draw.level, "slope": slopes}
    terms = {
        "f": fem.PerCell(np.multiply.outer(draw.f, factors)),
        "bcs": draw.bcs([g * factors for _, g in draw.conditions]),
    }
    V = draw.space(2 if factors.ndim else None)
    u = fem.solve_form(V, form, coefficients=coefficients, u0=draw.level * factors, **terms, **options(draw))
    if draw.singular:
        return np.inf
    expected = draw.dense(slope).solve(linear)
    return field_error(draw, u[:, 1] if factors.ndim else u, expected, np.ptp(expected))


def evolve(draw):
    count, capacity = 100 if draw.program.mesh[2] == 2 else 8, draw.rounded(draw.between(1e-3, 1e7))
    step, dense = draw.between(1e-7, 1) * capacity / draw.rate / count, draw.dense()
    x = np.reshape(draw.unit.points, (draw.unit.n_dofs, -1))[:, 0]
    start = draw.rounded(draw.level + (dense.solve() + draw.amplitude * np.sin(np.pi * x)).astype(float))
    times = step * (np.arange(count + 1) + 10**6 * draw.chance(0.2))
    history = fem.evolve(draw.space(), start, times, capacity=capacity, **draw.terms(), **options(draw))
    expected = dense.evolve(start - LONG(draw.level), capacity, step, count)
    return field_error(draw, history, expected, abs(expected - expected[0]).max())


def eigenmodes(draw):
    weight, terms = draw.rounded(draw.between(1e-3, 1e7)), draw.terms()
    del terms["f"]
    values, _ = fem.eigenmodes(draw.space(), 4, weight=weight, **terms, **options(draw))
    expected = draw.dense().eigenvalues(4, weight, draw.p.min() / weight / draw.length**2)
    return abs(np.asarray(values) / expected - 1).max() / SHARE[draw.program.x64]


class Inversion:
    """The size of the source and the left side's datum, from twelve noisy nodes. The model is linear in both."""

    def __init__(self, draw):
        self.draw, self.V, self.source = draw, draw.space(), draw.rounded(draw.source / draw.rate / draw.amplitude)
        self.nodes = draw.random.choice(draw.unit.n_dofs, 12, replace=False)
        dense, (alpha, datum) = draw.dense(), draw.conditions[0]
        inverse = dense.inverse(dense.tangent(np.zeros(dense.size, LONG)))
        columns = draw.dense_with(self.source, [0, 0]), draw.dense_with(0, [1, 0])
        design = np.transpose([column.solve(inverse=inverse)[self.nodes] for column in columns])
        whole = dense.solve(inverse=inverse)
        self.std = draw.rounded(float(0.01 * max(np.ptp(whole), abs(whole).max() / 100, draw.amplitude)))
        self.truth = np.array([float(np.ptp(whole) / abs(design[:, 0]).max()), datum])
        predicted = draw.level + whole[self.nodes] + self.truth[0] * design[:, 0]
        self.data = draw.rounded(predicted.astype(float) + self.std * draw.random.normal(size=12))
        self.design, self.misfit = design / self.std, (predicted - self.data) / self.std
        self.start = [0.0, float(1.02 * draw.level * (1 if alpha is None else alpha))]

    def model(self, k):
        draw = self.draw
        terms = {
            "f": fem.PerCell(draw.f + k[0] * jnp.asarray(self.source)),
            "bcs": draw.bcs([k[1], draw.conditions[1][1]]),
        }
        return fem.solve(self.V, **draw.terms() | terms, **options(draw))[self.nodes]

    def error(self, found):
        if not found.converged:
            raise NotConverged
        residual = self.misfit + self.design @ (np.array(found.params, LONG) - self.truth)
        basis = np.linalg.qr((self.design / abs(self.design).max(0)).astype(float))[0]
        return ((residual @ basis) ** 2).sum() / CHI_SQUARE[self.draw.program.x64]


def fit(draw, problem=None):
    problem = problem or Inversion(draw)
    return problem.error(
        fem.fit(lambda k: (((problem.model(k) - problem.data) / problem.std) ** 2).sum(), problem.start)
    )


def least_squares(draw, problem=None):
    problem = problem or Inversion(draw)
    found = fem.least_squares(problem.model, problem.start, problem.data, problem.std)
    sizes = abs(problem.design).max(0)
    std = np.linalg.norm(np.linalg.pinv((problem.design / sizes).astype(float)), axis=1) / sizes
    return max(problem.error(found), abs(np.array(found.std) / std - 1).max() / 0.02)


def zero_flux(draw):
    """The sources and sinks of an insulated body balance, so nothing leaves it."""
    V, volumes = draw.space(), draw.dense().weights.sum(1)
    f = draw.rounded(draw.source - np.average(draw.source, weights=volumes.astype(float)))
    terms = {"p": fem.PerCell(draw.p), "f": fem.PerCell(f)}
    u = fem.solve(V, **terms, mean=draw.level, **options(draw))
    actual = fem.flux(V, u, "left", **terms, bcs={} if draw.chance(0.5) else None)
    return abs(float(actual)) / (SHARE[draw.program.x64] * (abs(f) * volumes).sum() / 100)


def zero_component(draw):
    """The first component's flux also acts on the second, where it balances by itself."""
    coupling, values = draw.rounded(draw.random.uniform(-0.9, 0.9)), [g for _, g in draw.conditions]

    def form(u, du, x, p, coupling):
        return 0 * u, p * (du + coupling * du[::-1])

    given, bcs = {"p": fem.PerCell(draw.p), "coupling": coupling}, draw.bcs([np.array([g, 0]) for g in values])
    u = fem.solve_form(draw.space(2), form, coefficients=given, bcs=bcs, **options(draw))
    expected = draw.dense_with(0, np.array(values, LONG) - draw.level).solve()
    return field_error(draw, u, np.column_stack([expected, 0 * expected - draw.level]), np.ptp(expected))


def units(draw):
    """A second field follows the first. Each field and each equation has a unit of its own."""
    size, ratio, weight, other = 2.0 ** draw.random.integers(-16, 17, 4)

    def form(u, du, x, p, q, rate, ratio, weight, other):
        gap, slope = u["b"] - ratio * u["a"], du["b"] - ratio * du["a"]
        return {"a": weight * q * u["a"], "b": other * rate * gap}, {"a": weight * p * du["a"], "b": other * p * slope}

    given = {"p": fem.PerCell(draw.p), "q": fem.PerCell(draw.q), "rate": draw.p.max() / draw.length**2}
    given |= {"ratio": ratio, "weight": weight, "other": other}
    bcs = {
        name: fem.Dirichlet(size * g) if alpha is None else fem.Robin(weight * alpha, weight * size * g)
        for name, (alpha, g) in zip(("left", "right"), draw.conditions)
    }
    terms = {"f": {"a": fem.PerCell(weight * size * draw.f)}, "bcs": {"a": bcs}}
    u = fem.solve_form(dict.fromkeys("ab", draw.space()), form, coefficients=given, **terms, **options(draw))
    expected, both = draw.dense().solve(), np.stack([u["a"], u["b"] / np.asarray(ratio, u["b"].dtype)])
    return field_error(draw, both / np.asarray(size, both.dtype), expected, np.ptp(expected))


def small_start(draw):
    problem = Inversion(draw)
    problem.start[0] = problem.truth[0] * draw.between(1e-14, 1e-3) * draw.random.choice([-1, 1])
    problem.start[1] = problem.start[1] or problem.truth[1] * draw.between(1e-14, 1e-3)
    return (least_squares if draw.chance(0.5) else fit)(draw, problem)


def axisymmetric(draw):
    """Most of the meshes start on the axis, where a Robin condition is none. A load then drives u."""
    if draw.points[:, 0].min() == 0 and draw.conditions[0][0] is not None:
        draw.conditions = [(draw.rounded(0), draw.rounded(0)), (None, draw.rounded(draw.level + draw.amplitude))]
        response = np.ptp(draw.dense_with(draw.source, [0, 0], radial=True).solve())
        draw.f = draw.rounded(draw.source * float(draw.amplitude / response) + draw.q * draw.level)
    u = fem.solve(draw.space(axisymmetric=True), **draw.terms(), **options(draw))
    expected = draw.dense(radial=True).solve()
    return field_error(draw, u, expected, np.ptp(expected))


def contact(draw):
    conductance = draw.rounded(draw.rate * draw.length * draw.between(1e-4, 1e8))
    V, terms, dense = draw.space(jumps="joint"), draw.terms(), draw.dense(conductance=conductance)
    terms["bcs"]["joint"] = fem.Contact(conductance)
    u, expected = fem.solve(V, **terms, **options(draw)), dense.solve()
    return field_error(draw, np.asarray(u)[V.cell_dofs], expected[dense.cells], np.ptp(expected))


def velocity(draw):
    """u rises evenly from the inlet, which every stabilised method must get exactly."""
    p, V, start = draw.rounded(draw.conductivity), draw.space(), draw.points[:, 0].min()
    speed, slope = draw.rounded(p / draw.length * draw.between(1e-3, 1e9)), draw.amplitude / draw.length
    x = draw.dense().points[:, 0] - start
    outlet = fem.Neumann(p * slope) if draw.program.held < 2 else fem.Dirichlet(draw.level + float(slope * x.max()))
    terms = {"p": p, "f": speed * slope, "bcs": {"left": fem.Dirichlet(draw.level), "right": outlet}}
    u = fem.solve(V, velocity=speed * np.eye(V.dim)[0], **terms, **options(draw))
    return field_error(draw, u, slope * x, draw.amplitude)


def bounds(draw):
    """The floor cuts off some of the solution, but no Dirichlet value."""
    dense = draw.dense()
    unbounded = dense.solve()
    floor = draw.rounded(float(draw.level + unbounded.min() + draw.random.random() * np.ptp(unbounded)))
    low = np.where(dense.free, floor, -np.inf)
    u = fem.solve(draw.space(), **draw.terms(), bounds=(fem.Nodal(low), None), **options(draw))
    expected = dense.solve_above(floor - LONG(draw.level), np.asarray(u) == floor)
    return field_error(draw, u, expected, np.ptp(expected))


def warming(draw, dense):
    """A capacity, a start, and the length of a run."""
    capacity, x = draw.rounded(draw.between(1e-3, 1e7)), np.reshape(draw.unit.points, (draw.unit.n_dofs, -1))[:, 0]
    start = draw.rounded(draw.level + (dense.solve() + draw.amplitude * np.cos(3 * x)).astype(float))
    return capacity, start, draw.between(1e-4, 10) * capacity / draw.rate


def storage(draw):
    dense, level = draw.dense(), LONG(draw.level)
    capacity, start, length = warming(draw, dense)
    bend = draw.rounded(draw.random.uniform(-0.05, 0.05) / float(abs(start - level).max() + 2 * draw.amplitude))

    def stored(u, du, x, capacity, bend, level):
        return capacity * (u - level) * (1 + bend * (u - level))

    terms = {"storage": stored, "coefficients": {"capacity": capacity, "bend": bend, "level": draw.level}}
    history = fem.evolve(draw.space(), start, np.linspace(0, length, 5), **terms, **draw.terms(), **options(draw))
    expected = dense.store(start - level, lambda u: stored(u, 0, 0, capacity, bend, 0), capacity, length / 4, 4)
    return field_error(draw, history, expected, abs(expected - expected[0]).max())


def step_tol(draw):
    """The error may be three times the tolerance. Some of the loads are InTime, which hides that they are constant."""
    dense, terms, tol = draw.dense(), draw.terms(), 1e-4 if draw.program.x64 else 1e-3
    capacity, start, length = warming(draw, dense)
    if draw.program.held == 1:
        terms["f"] = fem.InTime(lambda t: fem.PerCell(jnp.asarray(draw.f) + 0 * t))
    times = np.array([0, 0.25, 1]) * length
    history = fem.evolve(draw.space(), start, times, capacity=capacity, step_tol=tol, **terms, **options(draw))
    expected = dense.evolve(start - LONG(draw.level), capacity, length / 400, 400)
    return field_error(draw, history, expected[[0, 100, 400]], 3 * tol * np.ptp(expected) / SHARE[draw.program.x64])
