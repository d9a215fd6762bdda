"""The minimum of the linearised problem under a total variation, by a primal-dual interior-point method.

At each point, a bound t on the slope g lies in the cone |g| < t, and a flux d in the ball |d| < 1. The *gap*, which is
the integral of t - g·d, bounds what is left to gain. Newton's steps in the scaling of Nesterov and Todd close it, and
their number hardly depends on the mesh. The penalty is not smoothed.

One primal-dual step for each Jacobian is the usual way, but with blurred data in 1D its steps grow with the mesh.
"""

import functools
from typing import Any, NamedTuple

from jax import Array

from jaxfem.base.arrays import take, total
from jaxfem.base.drivers import flow, xp
from jaxfem.base.tracing import epsilon, when
from jaxfem.fitting.bounds import Bounds
from jaxfem.inverse.curvature import factor
from jaxfem.inverse.edge_preserving import EdgePreserving
from jaxfem.inverse.jacobian import Jacobian, Map
from jaxfem.inverse.joint import Joint
from jaxfem.inverse.step import Quadratic, Step, bounded_target

MAX_TURNS = 100
# A step is good enough once the gap is this share of its promise, and of the objective that it would leave.
GAP_SHARE = 0.03
# A turn goes this share of the way to the nearest cone's surface.
INSIDE = 0.9
# A turn aims to keep at least and at most these shares of the gap.
CENTRING = 0.15, 0.8
# After a turn shorter than the first of these, the cones were too narrow. They begin anew, the second times as wide.
JAMMED, WIDER = 0.15, 30


class Cones(NamedTuple):
    t: Array
    g: Array
    d: Array

    @staticmethod
    def centred(g: Array, gap: Array) -> "Cones":
        """With the same gap at every point."""
        t = gap / 2 + xp.sqrt(gap**2 / 4 + _dot(g, g))
        return Cones(t, g, g / t)


class Scaled(NamedTuple):
    """After a change of g, the flux is `flux` plus p (I - normal normalᵀ) times that change."""

    p: Array
    normal: Array
    flux: Array
    rise: Array
    tilt: Array

    def changes(self, cones: Cones, g: Array) -> Cones:
        flux = self.flux + self.p * (g - self.normal * _dot(self.normal, g))
        return Cones(self.rise + _dot(self.tilt, g), g, flux - cones.d)


class Turn(NamedTuple):
    """`target` is y with the bounds that it nears. `unbalanced` is the share that is left of the first residual."""

    y: Array
    cones: dict[int, Cones]
    target: Array
    slope: Array
    promise: Array
    gap: Array
    length: Array
    unbalanced: Array
    number: Array


class Linearisation(NamedTuple):
    """The data's term at x + step is gradient·step + step·hessian(step) / 2. `partial` is as in `Quadratic`.

    `size` and `floor` are as in `Iterate`.
    """

    x: Array
    gradient: Array
    hessian: Map
    jacobian: Jacobian
    inert: Array
    partial: bool
    size: Array
    floor: Array


def plan_with_edges(
    data: Linearisation,
    joint: Joint,
    bounds: Bounds | None,
    first_gap: Array,
    damping: Array,
    tol: Any,
    accuracy: float,
) -> Step:
    """The step's `stride` is its square in the metric that `damping` multiplies.

    The total variation hardly resists a spike, so without damping a step can go far beyond where the model is linear.
    """
    x, priors, leaves, zero = data.x, joint.with_edges, range(len(joint.priors)), xp.zeros((), data.x.dtype)
    smooth, penalty = joint.replacing(dict.fromkeys(priors)), joint.penalty(x)
    metric = joint.packing.pack([priors[k].metric() if k in priors else 0 for k in leaves])
    rounding = data.floor + sum(_rounding(prior, joint.part(leaf, x)) for leaf, prior in priors.items())
    least = tol * data.size / 2 + rounding

    def density(gap: Array, leaf: int) -> Array:
        return gap / len(priors) / priors[leaf].weights.sum()

    def centred(y: Array, gap: Array, number: Array) -> Turn:
        cones = {
            k: Cones.centred(own.slopes(joint.part(k, y) - own.mean), density(gap, k)) for k, own in priors.items()
        }
        return Turn(y, cones, y, zero, zero, gap, zero + JAMMED, zero + 1, number)

    def turn(state: Turn) -> Turn:
        wider = xp.minimum(WIDER * state.gap, data.size)
        jammed = (state.length < JAMMED) & (state.unbalanced > 0.5) & (wider > state.gap)
        state = when(jammed, functools.partial(centred, state.y, wider, state.number), state)
        aim = xp.maximum(xp.clip(1 - state.length, *CENTRING) * state.gap, rounding / 2)
        scaled = {leaf: _scaled(state.cones[leaf], density(aim, leaf)) for leaf in priors}
        holds = {k: damping * joint.part(k, metric) for k in priors}
        local = joint.replacing({k: priors[k].diffusing(p[..., 0], n, holds[k]) for k, (p, n, *_) in scaled.items()})
        loads = joint.packing.pack([priors[k].loads(scaled[k].flux) if k in priors else 0 for k in leaves])
        loads = loads + smooth.precision(state.y - smooth.mean()) + damping * metric * (state.y - x)
        quadratic = Quadratic(
            data.gradient + data.hessian(state.y - x) + loads,
            lambda change: data.hessian(change) + local.precision(change),
            factor(data.jacobian, local, data.inert),
            local,
            data.partial,
        )
        whole = bounded_target(quadratic, state.y, bounds, 0.0, accuracy)[0]
        move = whole - state.y
        changes = {k: scaled[k].changes(state.cones[k], priors[k].slopes(joint.part(k, move))) for k in priors}
        length = INSIDE / xp.stack([_nearness(state.cones[k], changes[k]) for k in priors]).max(initial=INSIDE)
        cones = {k: Cones._make(old + length * new for old, new in zip(state.cones[k], changes[k])) for k in priors}
        target = y = state.y + length * move
        if bounds is not None:
            y = bounds.clip(y)
            target = xp.where((whole <= bounds.low) | (whole >= bounds.high), whole, y)
        slope = penalty - joint.penalty(target) - (data.gradient * (target - x)).sum()
        promise = slope - ((target - x) * data.hessian(target - x)).sum() / 2
        gap = total((priors[k].weights * (t - _dot(g, d))[..., 0]).sum() for k, (t, g, d) in cones.items())
        return Turn(y, cones, target, slope, promise, gap, length, state.unbalanced * (1 - length), state.number + 1)

    def solved(state: Turn) -> Array:
        left = xp.maximum(data.size - state.promise, 0)
        allowed = xp.minimum(xp.maximum(GAP_SHARE * state.promise, least), GAP_SHARE * left + rounding)
        return (state.gap <= allowed) & (state.unbalanced <= GAP_SHARE)

    def going_on(state: Turn) -> Array:
        return ~solved(state) & (state.number < MAX_TURNS) & xp.isfinite(state.gap)

    end = flow.while_loop(going_on, turn, centred(x, xp.maximum(first_gap, least), xp.int32(0)))
    stride = (metric * (end.target - x) ** 2).sum()
    left = xp.where(solved(end), xp.maximum(end.promise + end.gap - 2 * rounding, 0), xp.inf)
    # What damping holds back is not known, so it must be a small part of a step that is to end the search.
    held_back = damping * stride > xp.maximum(end.promise, least) / 4
    return Step(end.target, end.slope, end.promise, stride, xp.where(held_back, xp.inf, left), zero + xp.inf)


def next_damping(damping: Array, tried: Step, length: Any, fall: Array) -> Array:
    """After a step that was cut to this `length`, about as much as would have made it that short."""
    raised = damping + (1 / length - 1) * tried.promise / xp.where(tried.stride > 0, tried.stride, xp.inf)
    return xp.where(length < 1, raised, xp.where(fall < tried.promise / 2, damping, damping / 8))


def _scaled(cones: Cones, gap: Array) -> Scaled:
    """Newton's equations for that gap at every point, with the change of t taken out."""
    t, g, d = cones
    primal, dual = _depth(t, g), _depth(1, d)
    w = (g / primal + d / dual) / xp.sqrt(2 + 2 * (t - _dot(g, d)) / (primal * dual))
    p, along = dual / primal, 1 + 2 * _dot(w, w)
    tilt, excess = 2 * xp.sqrt(1 + _dot(w, w)) * w / along, gap * t / primal**2 - 1
    return Scaled(p, w * xp.sqrt(2 / along), gap * g / primal**2 - tilt * excess, excess / (p * along), tilt)


def _nearness(cones: Cones, changes: Cones) -> Array:
    """The reciprocal of the longest step that stays inside all the cones."""

    def of(t: Any, g: Array, rise: Any, change: Array) -> Array:
        depth = _depth(t, g)
        t, g = t / depth, g / depth
        inward = t * rise - _dot(g, change)
        sideways = change - (inward + rise) / (t + 1) * g
        return ((xp.sqrt(_dot(sideways, sideways)) - inward) / depth).max()

    return xp.maximum(of(cones.t, cones.g, changes.t, changes.g), of(1, cones.d, 0, changes.d))


def _rounding(prior: EdgePreserving, values: Array) -> Array:
    """The gap at which a cone is as thin as the rounding of its slope."""
    sizes = take(xp.abs(values) + xp.abs(prior.mean), prior.nodes)
    return 16 * epsilon() * prior.weights.sum() * (xp.abs(prior.gradients) * sizes[:, None, None]).sum(-1).max()


def _depth(t: Any, g: Array) -> Array:
    length = xp.sqrt(_dot(g, g))
    return xp.sqrt((t - length) * (t + length))


def _dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1, keepdims=True)
