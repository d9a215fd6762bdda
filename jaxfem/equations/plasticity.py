"""Von Mises plasticity at small strains, with linear hardening, by radial return.

In 2D it is plane strain, and in 1D a bar under uniaxial stress.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfem.base.arrays import safe_sqrt
from jaxfem.base.promotion import standard_promotion
from jaxfem.base.tracing import as_real, epsilon, nan_unless
from jaxfem.equations.elasticity import lame
from jaxfem.problem.users_forms import only_for

# A stress within this many roundings of the yield surface is elastic, so that a step may begin by unloading.
ROUNDINGS = 16


class _Returned(NamedTuple):
    stress: Array
    plastic_strain: Array
    accumulated: Array


@only_for(axisymmetric=False)
@standard_promotion
def elastoplastic(
    u: Array,
    du: Array,
    x: Array,
    E: ArrayLike,
    yield_stress: ArrayLike,
    nu: ArrayLike | None = None,
    hardening: ArrayLike = 0.0,
    kinematic_hardening: ArrayLike = 0.0,
    plastic_strain: ArrayLike = 0.0,
    accumulated: ArrayLike = 0.0,
) -> tuple[float, Array]:
    """The form of one load step, from the history at its start. F is the stress.

    Args:
        nu: Poisson's ratio, which a bar does not need.
        hardening, kinematic_hardening: the slopes, by plastic strain, at which the yield surface grows and moves.
        plastic_strain, accumulated: the history, as `plastic_history` gives it.

    Example:
        >>> s, stress = fem.elastoplastic(0.0, jnp.array(0.002), 0.0, E=200e3, yield_stress=200.0, hardening=50e3)
        >>> print(f"{stress:.1f}")
        240.0
    """
    stress = _radial_return(du, E, yield_stress, nu, hardening, kinematic_hardening, plastic_strain, accumulated).stress
    return 0.0, stress.reshape(du.shape) if du.size == 1 else stress[: len(du), : len(du)]


@standard_promotion
def plastic_history(
    u: Array,
    du: Array,
    x: Array,
    E: ArrayLike,
    yield_stress: ArrayLike,
    nu: ArrayLike | None = None,
    hardening: ArrayLike = 0.0,
    kinematic_hardening: ArrayLike = 0.0,
    plastic_strain: ArrayLike = 0.0,
    accumulated: ArrayLike = 0.0,
) -> dict[str, Array]:
    """The history at the end of a step of `elastoplastic`, for `at_points`. At u = 0 it is that of a new material.

    It holds `plastic_strain`, which is 3 × 3 but in a bar, and the `accumulated` equivalent plastic strain.

    Example:
        >>> history = fem.plastic_history(0.0, jnp.array(0.003), 0.0, E=200e3, yield_stress=200.0)
        >>> print(f"{history['plastic_strain']:.4f}")
        0.0020
    """
    end = _radial_return(du, E, yield_stress, nu, hardening, kinematic_hardening, plastic_strain, accumulated)
    return {"plastic_strain": end.plastic_strain, "accumulated": end.accumulated}


def _radial_return(
    du: Array, E: Any, yield_stress: Any, nu: Any, isotropic: Any, kinematic: Any, plastic: Any, accumulated: Any
) -> _Returned:
    if du.size == 1:
        strain, modulus, factor, pressure = du.reshape(()), as_real(E), 1.0, as_real(0)
    elif du.shape not in ((2, 2), (3, 3)) or nu is None:
        raise ValueError(
            f"elastoplastic needs nu and as many components as the mesh has dimensions, but nu is {nu} and du has "
            f"shape {du.shape}. Use lagrange(mesh, components=mesh.dim)."
        )
    else:
        (lam, mu), identity = lame(E, nu), jnp.eye(3, dtype=du.dtype)
        strain = jnp.pad(du + du.T, (0, 3 - len(du))) / 2 - jnp.trace(du) / 3 * identity
        modulus, factor, pressure = 2 * mu, 1.5, (lam + 2 * mu / 3) * jnp.trace(du) * identity
    relative = modulus * (strain - plastic) - kinematic / factor * plastic
    size, stiffness = safe_sqrt(factor * (relative**2).sum()), factor * modulus + isotropic + kinematic
    excess = size - (yield_stress + isotropic * accumulated)
    yields = excess > ROUNDINGS * epsilon() * (size + factor * modulus * jnp.abs(strain).sum())
    growth = nan_unless((yield_stress > 0) & (stiffness > 0), jnp.where(yields, excess / stiffness, 0))
    plastic = plastic + growth * factor * relative / jnp.where(yields, size, 1)
    return _Returned(modulus * (strain - plastic) + pressure, plastic, accumulated + growth)
