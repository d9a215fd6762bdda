"""Ready-made forms for `solve_form`. Each returns (s, F), where F is the stress.

Their coefficients are Young's modulus E and Poisson's ratio nu. Body forces go in `solve_form`'s f.
"""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import block_product, safe_sqrt
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import nan_unless
from jaxfem.problem.users_forms import only_for
from jaxfem.reference.jacobians import adjugate, determinant
from jaxfem.terms.conditions import Conditions, Dirichlet, Neumann, listed_conditions


@standard_promotion
def linear_elastic(u: Array, du: Array, x: Array, E: ArrayLike, nu: ArrayLike) -> tuple[float, Array]:
    """Isotropic linear elasticity in 3D.

    Example:
        >>> s, stress = fem.linear_elastic(jnp.zeros(3), 0.01 * jnp.eye(3), jnp.zeros(3), E=100.0, nu=0.25)
        >>> print(f"{stress[0, 0]:.4f}")
        2.0000
    """
    _require_dim(du, (3,), "linear_elastic")
    return 0.0, _hooke(du, *lame(E, nu))


@only_for(axisymmetric=False)
@standard_promotion
def plane_strain(u: Array, du: Array, x: Array, E: ArrayLike, nu: ArrayLike) -> tuple[float, Array]:
    """Isotropic linear elasticity in 2D, for a long body.

    Example:
        >>> print(f"{fem.plane_strain(jnp.zeros(2), 0.01 * jnp.eye(2), jnp.zeros(2), E=100.0, nu=0.25)[1][0, 0]:.4f}")
        1.6000
    """
    _require_dim(du, (2,), "plane_strain")
    return 0.0, _hooke(du, *lame(E, nu))


@only_for(axisymmetric=False)
@standard_promotion
def plane_stress(u: Array, du: Array, x: Array, E: ArrayLike, nu: ArrayLike) -> tuple[float, Array]:
    """Isotropic linear elasticity in 2D, for a thin plate.

    Example:
        >>> print(f"{fem.plane_stress(jnp.zeros(2), 0.01 * jnp.eye(2), jnp.zeros(2), E=100.0, nu=0.2)[1][0, 0]:.4f}")
        1.2500
    """
    _require_dim(du, (2,), "plane_stress")
    return 0.0, _hooke(du, E * nu / (1 - nu**2), E / (2 + 2 * nu))


@only_for(axisymmetric=True)
@standard_promotion
def axisymmetric_elastic(u: Array, du: Array, x: Array, E: ArrayLike, nu: ArrayLike) -> tuple[Array, Array]:
    """Isotropic linear elasticity of a body of revolution, on an axisymmetric space.

    u is (radial, axial), or in 1D the radial displacement of a long cylinder that cannot stretch. F is the stress in
    the section, and the radial part of s is the hoop stress over the radius.

    Example:
        >>> V = fem.lagrange(fem.interval(0, 2, 4), components=1, axisymmetric=True)
        >>> bcs = {"left": fem.Dirichlet(0.0), "right": fem.Neumann([1.0])}
        >>> u = fem.solve_form(V, fem.axisymmetric_elastic, coefficients={"E": 10.0, "nu": 0.0}, bcs=bcs)
        >>> print(f"{u.max():.4f}")
        0.2000
    """
    if (u.size, du.size) != (x.size, x.size**2) or x.size == 3:
        raise ValueError(
            f"axisymmetric_elastic needs a mesh in r or in (r, z) and as many components, but du has shape {du.shape}. "
            "Use lagrange(mesh, components=mesh.dim, axisymmetric=True)."
        )
    (lam, mu), slopes, radius = lame(E, nu), du.reshape(x.size, x.size), x.ravel()[0]
    reciprocal = (radius > 0) / jnp.where(radius > 0, radius, 1)
    # On the axis the hoop strain has the radial strain as its limit.
    hoop, identity = jnp.where(radius > 0, u.ravel()[0] * reciprocal, slopes[0, 0]), jnp.eye(x.size, dtype=x.dtype)
    hoop_stress = 2 * mu * hoop + lam * (jnp.trace(slopes) + hoop)
    stress = _hooke(slopes, lam, mu) + lam * hoop * identity
    return (hoop_stress * reciprocal * identity[0]).reshape(u.shape), stress.reshape(du.shape)


@only_for(axisymmetric=False)
@standard_promotion
def neo_hookean(u: Array, du: Array, x: Array, E: ArrayLike, nu: ArrayLike) -> tuple[float, Array]:
    """The first Piola stress of the energy μ/2 (tr FᵀF - 3) - μ ln J + λ/2 (ln J)². In 2D, plane strain.

    Example:
        >>> stretch = jnp.diag(jnp.array([1.0, 0.0]))
        >>> print(f"{fem.neo_hookean(jnp.zeros(2), stretch, jnp.zeros(2), E=2.0, nu=0.0)[1][0, 0]:.4f}")
        1.5000
    """
    _require_dim(du, (2, 3), "neo_hookean")
    lam, mu = lame(E, nu)
    identity = jnp.eye(len(du), dtype=du.dtype)
    # J - 1 and F Fᵀ - I are written in du, or small strains would lose their digits against the identity.
    swelling = jnp.trace(du) + (jnp.trace(du) ** 2 - (du * du.T).sum()) / 2
    swelling += determinant(list(du)) if len(du) == 3 else 0
    kirchhoff = mu * (du + du.T + block_product(du, du.T)) + lam * jnp.log1p(swelling) * identity
    return 0.0, block_product(kirchhoff, jnp.array(adjugate(list(identity + du))).T) / (1 + swelling)


@standard_promotion
def von_mises(stress: Array, out_of_plane: ArrayLike = 0.0) -> Array:
    """The von Mises stress of a 3 × 3 stress, or of a 2 × 2 one and its normal stress along z.

    That is zero in plane stress, nu times the trace in plane strain, and the hoop stress about an axis. A complex
    stress counts by its moduli.

    Example:
        >>> print(f"{fem.von_mises(jnp.array([[0.0, 1.0], [1.0, 0.0]])):.4f}")  # Pure shear gives the root of 3.
        1.7321
    """
    if stress.shape not in ((2, 2), (3, 3)):
        raise ValueError(f"von_mises takes the stress at one point, (2, 2) or (3, 3), not shape {stress.shape}.")
    full = stress if len(stress) == 3 else jnp.pad(stress, (0, 1)).at[2, 2].set(out_of_plane)
    deviator = full - jnp.trace(full) / 3 * jnp.eye(3, dtype=full.dtype)
    return safe_sqrt(1.5 * jnp.real(deviator * jnp.conj(deviator)).sum())


def is_definite(V: Any, form: Any, bcs: Conditions) -> bool:
    """Whether the problem is one of small elastic strains, with no spring or flux that could take energy out."""
    laws = linear_elastic, plane_strain, plane_stress, axisymmetric_elastic
    if not all(any(own is law for law in laws) for own in (form.values() if isinstance(form, Mapping) else [form])):
        return False
    return all(isinstance(condition, Dirichlet | Neumann) for _, condition in listed_conditions(V, bcs))


def lame(E: Any, nu: Any) -> tuple[Array, Array]:
    """NaN outside -1 < nu < 1/2, where no material exists. A complex modulus damps."""
    E = nan_unless((jnp.real(nu) > -1) & (jnp.real(nu) < 0.5), 1.0 * jnp.asarray(E))
    return E * nu / ((1 + nu) * (1 - 2 * nu)), E / (2 + 2 * nu)


def _hooke(du: Array, lam: ArrayLike, mu: ArrayLike) -> Array:
    return mu * (du + du.T) + lam * sum(du[k, k] for k in range(len(du))) * jnp.eye(len(du), dtype=du.dtype)


def _require_dim(du: Array, dims: tuple[int, ...], name: str) -> None:
    if du.shape not in [(dim, dim) for dim in dims]:
        raise ValueError(
            f"{name} needs a {' or '.join(f'{dim}D' for dim in dims)} mesh and as many components, but du has shape "
            f"{du.shape}. Use lagrange(mesh, components=mesh.dim), with plane_stress or plane_strain in 2D and "
            "linear_elastic in 3D."
        )
