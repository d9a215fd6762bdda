"""The minimum of the linearised problem, within the bounds and the trust region."""

from typing import Any, NamedTuple

from jax import Array

from jaxfem.base.arrays import matmul, padded
from jaxfem.base.drivers import flow, xp
from jaxfem.fitting.bounds import Bounds
from jaxfem.inverse.conjugate_gradients import conjugate_gradients
from jaxfem.inverse.curvature import Curvature, apply_inverse, spectrum
from jaxfem.inverse.jacobian import Map
from jaxfem.inverse.joint import Joint

DAMPING_TURNS, MAX_EXCHANGES = 12, 100
# After this many exchanges that leave no fewer parameters on the wrong side, they change sides one at a time.
PATIENCE = 10
# A step is bent if its cosine with the last is above the first of these, and by less than the second share of it.
ALIGNED, MAX_BEND = 0.9, 0.4


class Quadratic(NamedTuple):
    """gradient·d + d·hessian(d) / 2. `curvature` factors that Hessian, or with fields, one that is near it.

    If it is `partial`, it lacks most of the data.
    """

    gradient: Array
    hessian: Map
    curvature: Curvature
    joint: Joint
    partial: bool = False

    def inverse(self, free: Array | None, damping: Any = 0.0) -> Map:
        """The inverse of the Hessian's free rows and columns: exact with no fields, and else a preconditioner."""
        design = self.curvature.design
        dense = spectrum(design if free is None else design * free[: self.joint.few])
        return _masked(lambda load: apply_inverse(self.curvature, dense, self.joint, load, damping), free)

    def solve(self, load: Array, free: Array | None, damping: Any, accuracy: float) -> tuple[Array, Array]:
        """The free parameters' response to a load, and whether it was found."""
        inverse = self.inverse(free, damping)
        if not self.joint.fields:
            return inverse(load), xp.ones((), bool)
        return conjugate_gradients(_masked(self.hessian, free), inverse, load, accuracy, orthogonal=self.partial)


class Step(NamedTuple):
    """A step to `target`.

    Attributes:
        slope, promise: the fall of the objective along it, to first order and in the linearised problem.
        stride: its length in the units of the trust region.
        outlook: the promise of a step with no trust region, or infinity if that is not known.
        steepness: the sum of what the parameters would promise if each moved alone, or infinity with a field.
    """

    target: Array
    slope: Array
    promise: Array
    stride: Array
    outlook: Array
    steepness: Array


class Bend(NamedTuple):
    """The last step, and Jᵀ times the second derivative of the prediction along it."""

    step: Array
    load: Array


def plan_step(
    quadratic: Quadratic, x: Array, bounds: Bounds | None, radius: Array | None, bend: Bend, accuracy: float
) -> Step:
    gradient, (_, _, design, scale) = quadratic.gradient, quadratic.curvature
    unknown = xp.full((), xp.inf, x.dtype)
    damping, outlook, steepness = xp.zeros_like(unknown), unknown, unknown
    if radius is not None:
        free = True if bounds is None else ~bounds.blocked(x, -gradient)
        pull = gradient * free / scale
        damping = _damping_for(radius, *_along_axes(design * free, pull))
        # The region's units may be far above their columns, and would then hide a direction that is determined.
        lengths = xp.where(design.any(0), xp.linalg.norm(design, axis=0), 1)
        along, squares = _along_axes(design * free / lengths, pull / lengths)
        outlook, steepness = (along**2 / squares).sum() / 2, ((pull / lengths) ** 2).sum() / 2
    target, found = bounded_target(quadratic, x, bounds, damping, accuracy)
    step = target - x
    slope = -(gradient * step).sum()
    if radius is None:
        # At the linearised problem's own minimum, it has fallen by between half of the slope and all of it.
        return Step(target, slope, slope / 2, unknown, xp.where(found, xp.abs(slope) / 2, unknown), steepness)
    scaled = xp.where(scale < xp.inf, scale, 0) * step
    promise, stride = slope - (matmul(design, scaled) ** 2).sum() / 2, xp.linalg.norm(scaled)
    return Step(_bent(quadratic, x, target, bounds, damping, bend), slope, promise, stride, outlook, steepness)


def _along_axes(design: Array, pull: Array) -> tuple[Array, Array]:
    """The pull along each direction that is determined, and the curvature there."""
    values, vectors, determined = spectrum(design)
    return xp.where(determined, matmul(vectors, pull), 0), xp.where(determined, values**2, 1)


def _bent(quadratic: Quadratic, x: Array, target: Array, bounds: Bounds | None, damping: Array, bend: Bend) -> Array:
    """A step that goes on along a valley follows its curve (geodesic acceleration; Transtrum and Sethna, 2012).

    The curvature is that of the last step, so it takes no further solve.
    """
    units = xp.where(quadratic.curvature.scale < xp.inf, quadratic.curvature.scale, 0)
    step, last = units * (target - x), units * bend.step
    length, share = xp.linalg.norm(step), (step * last).sum() / (last * last).sum()
    free = None if bounds is None else (bounds.low < target) & (target < bounds.high)
    change = quadratic.inverse(free, damping)(-bend.load) * share**2 / 2
    along = share * xp.linalg.norm(last) > ALIGNED * length
    bent = xp.where(along & (xp.linalg.norm(units * change) < MAX_BEND * length), target + change, target)
    return bent if bounds is None else bounds.clip(bent)


def _damping_for(radius: Array, along: Array, squares: Array) -> Array:
    """Levenberg and Marquardt's, by Newton's method on the reciprocal of the step's length, which is nearly linear."""

    def improve(state: tuple[Array, Array]) -> tuple[Array, Array]:
        damping, turns = state
        step = along / (squares + damping)
        length = xp.linalg.norm(step)
        change = (length / radius - 1) / ((step / length) ** 2 / (squares + damping)).sum()
        return damping + xp.where(length > radius, change, 0), xp.where(length > radius, turns + 1, DAMPING_TURNS)

    return flow.while_loop(lambda state: state[1] < DAMPING_TURNS, improve, (xp.zeros((), along.dtype), xp.int32(0)))[0]


def bounded_target(
    quadratic: Quadratic, x: Array, bounds: Bounds | None, damping: Any, accuracy: float
) -> tuple[Array, Array]:
    """Where a whole step from x ends, and whether that was found.

    With bounds, all the parameters on the wrong side change sides at once, between being free and being held at a
    bound (block principal pivoting; Júdice and Pires, 1994). That needs no further solve of the model.
    """
    if bounds is None:
        step, found = quadratic.solve(-quadratic.gradient, None, damping, accuracy)
        return x + step, found
    few, scale = quadratic.joint.few, quadratic.curvature.scale
    stiffening = padded(damping * xp.where(scale < xp.inf, scale, 0) ** 2, 0, len(x) - few)

    def exchange(state: tuple[Array, ...]) -> tuple[Array, ...]:
        side, _, _, _, fewest, since, count = state
        held = xp.where(side < 0, bounds.low, xp.where(side > 0, bounds.high, x))
        step, found = quadratic.solve(-quadratic.gradient - quadratic.hessian(held - x), side == 0, damping, accuracy)
        target = held + step
        slope = quadratic.gradient + quadratic.hessian(target - x) + stiffening * (target - x)
        wanted = xp.where(side == 0, 1 * (target > bounds.high) - (target < bounds.low), side)
        wanted = xp.where((side * slope > 0) & (bounds.low < bounds.high), 0, wanted).astype(side.dtype)
        wrong = xp.sum(wanted != side, dtype=xp.int32)
        since = xp.where(wrong < fewest, 0, since + 1)
        chosen = (since <= PATIENCE) | (xp.arange(len(x)) == xp.argmax(wanted != side))
        return xp.where(chosen, wanted, side), target, found, wrong, xp.minimum(wrong, fewest), since, count + 1

    side = xp.where(bounds.blocked(x, -quadratic.gradient), xp.where(x <= bounds.low, -1, 1), 0).astype(xp.int32)
    many, zero = xp.int32(len(x) + 1), xp.int32(0)
    start: tuple[Array, ...] = side, x, xp.ones((), bool), many, many, zero, zero
    _, target, found, wrong, *_ = flow.while_loop(
        lambda state: (state[3] > 0) & (state[6] < MAX_EXCHANGES), exchange, start
    )
    return bounds.clip(target), found & (wrong == 0)


def _masked(function: Map, free: Array | None) -> Map:
    return function if free is None else lambda x: xp.where(free, function(xp.where(free, x, 0)), 0)
