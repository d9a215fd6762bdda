"""inertia d²u/dt² + capacity du/dt + s - div F = f."""

from collections.abc import Mapping
from typing import Any, Literal, Unpack, overload

from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.checks import Numbers
from jaxfem.base.promotion import standard_promotion
from jaxfem.equations.steady import CommonArguments
from jaxfem.equations.transient import Transient
from jaxfem.linear.verdict import Info, result_or_raise
from jaxfem.reference.quadrature import Quadrature
from jaxfem.solvers.presets import SolverChoice
from jaxfem.spaces.fields import ByField, Spaces
from jaxfem.spaces.space import Space
from jaxfem.terms.coefficients import Coefficient, Coefficients, Facets, Form, Loads
from jaxfem.terms.conditions import Conditions

MethodName = Literal["sdirk2", "backward_euler", "midpoint"]


class _Arguments(CommonArguments, total=False):
    capacity: Coefficient | None
    p: Coefficient
    q: Coefficient | None
    f: Loads | None
    form: Form | None
    facets: Facets | None
    coefficients: Coefficients | None
    inertia: Coefficient | None
    v0: Coefficient | None
    velocity: Coefficient | None
    at: Numbers | None
    method: MethodName | None
    storage: Form | None
    step_tol: ArrayLike | None
    max_steps: int | None


class _ByField(CommonArguments, total=False):
    capacity: Any
    f: ByField
    form: Form
    facets: Facets | None
    coefficients: Coefficients | None
    inertia: Any
    v0: ByField
    at: Numbers | None
    method: MethodName | None
    storage: Form | None
    step_tol: ArrayLike | None
    max_steps: int | None
    mean: ByField


@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: Literal[False] = False, **arguments: Unpack[_Arguments]
) -> Array: ...
@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: Literal[True], **arguments: Unpack[_Arguments]
) -> tuple[Array, Info]: ...
@overload
def evolve(
    V: Mapping[str, Space],
    u0: Any,
    times: Numbers,
    *,
    return_info: Literal[False] = False,
    **arguments: Unpack[_ByField],
) -> dict[str, Array]: ...
@overload
def evolve(
    V: Mapping[str, Space], u0: Any, times: Numbers, *, return_info: Literal[True], **arguments: Unpack[_ByField]
) -> tuple[dict[str, Array], Info]: ...
@overload
def evolve(
    V: Space, u0: Coefficient, times: Numbers, *, return_info: bool, **arguments: Unpack[_Arguments]
) -> Array | tuple[Array, Info]: ...
@standard_promotion
def evolve(
    V: Spaces,
    u0: Coefficient,
    times: Numbers,
    *,
    capacity: Coefficient | None = None,
    p: Coefficient = 1.0,
    q: Coefficient | None = None,
    f: Loads | None = None,
    bcs: Conditions = None,
    form: Form | None = None,
    facets: Facets | None = None,
    coefficients: Coefficients | None = None,
    inertia: Coefficient | None = None,
    v0: Coefficient | None = None,
    at: Numbers | None = None,
    method: MethodName | None = None,
    velocity: Coefficient | None = None,
    storage: Form | None = None,
    step_tol: ArrayLike | None = None,
    quadrature: Quadrature | None = None,
    solver: SolverChoice | None = None,
    tol: ArrayLike | None = None,
    max_iterations: ArrayLike | None = None,
    max_steps: int | None = None,
    mean: Mapping[str, ArrayLike] | None = None,
    return_info: bool = False,
) -> Any:
    """Solve capacity du/dt - div(p grad u) + q u = f, with one step from each of `times` to the next.

    The result is u at all of them, (times, n_dofs), u0 first. Any coefficient or boundary value may be `InTime`.
    Other options are as for `solve`, or with a form, as for `solve_form`.

    V may be a dict of spaces, as there. `capacity` and `inertia` are then dicts by field, which may leave some out. Or
    they are a linear function `(u, du, x, **coefficients)` that gives each field's mass, as a dict. It is applied to
    the rates of u and du, so a coefficient c that is `InTime` gives c du/dt there too, and not d(c u)/dt.

    If nothing changes in time, the matrix is factored, or its preconditioner set up, once for all steps of the first
    one's length. Equal steps are quicker still for a linear equation in 2D or 3D, in float64 and without electrodes or
    a mean, since each solve starts from a guess from the last eight. A reverse gradient stores u at each time, and
    solves each step again on its way back. With `step_tol` it keeps u about twice for each of `times`, and a few
    hundred vectors more.

    With "direct" on a large mesh, n equal steps of backward Euler cost about 6√n solves, and "sdirk2" saves nearly as
    large a share. That needs a run with no form, velocity, inertia or `InTime`, in which u can neither grow nor decay
    by more than 1,000 times. The result is that of the plain steps, to rounding. "direct" stays off the host for at
    least 64 stages on a line, and for at least 128 nonlinear stages in float64 on up to about 2,000 Lagrange unknowns.

    With `step_tol`, a step on which Newton's method fails is shortened. So is one on which the linear solver reaches
    its limit, but the sixteenth of those ends the run. Under `vmap`, each member takes its own steps, and a derivative
    takes them as fixed.

    With `storage`, the default quadrature is that of `integrate`. Newton's method moves a sharp front by about one
    quadrature point in each of its steps, and Picard's take over if they go astray.

    Args:
        u0: nodal values, or any coefficient, which is interpolated.
        capacity: 1 by default, or with inertia 0. It then damps.
        form, facets, coefficients: a weak form in place of p and q. Newton's method solves each stage, in up to
            `max_steps`: 50 by default, or 1000 with a storage.
        storage: a function `(u, du, x, **coefficients)` that rises with u, such as an enthalpy, or one for each
            region. Its rate takes the place of capacity du/dt, and its integral is conserved.
        step_tol: choose the steps so that the error is about this share of the range of u. `times` are then only
            where u is returned. No step passes over one of them.
        inertia: adds inertia d²u/dt². `v0` is then du/dt at the start, and zero by default.
        at: return u at these times only. They may lie between the steps.
        method: "sdirk2" (second order, L-stable), "backward_euler", or "midpoint" (second order, keeps energy).
            The default is "sdirk2", or with inertia "midpoint".
        mean: with a dict of spaces, the average of a field with no capacity that nothing else fixes.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 1, 4), degree=2)
        >>> history = fem.evolve(V, 1.0, jnp.linspace(0, 1, 101), q=1.0)
        >>> print(f"{history[-1, 0]:.4f}")
        0.3679
    """
    data = {"p": p, "q": q, "form": form, "facets": facets, "coefficients": coefficients, "f": f, "bcs": bcs}
    data |= {"velocity": velocity, "capacity": capacity, "inertia": inertia, "storage": storage, "mean": mean}
    transient = Transient(V, u0, times, data, quadrature, v0, at, method, step_tol)
    history, _, info = transient.run(solver, tol, max_iterations, max_steps)
    return result_or_raise(history, info, return_info)
