"""H(div) fields."""

from jaxfem.mesh.mesh import Mesh
from jaxfem.spaces.building import basix_space
from jaxfem.spaces.space import Space


def raviart_thomas(mesh: Mesh, degree: int = 1) -> Space:
    """Vector fields whose normal part is continuous, such as a flow. Degree 1 is the lowest, with one flux a facet.

    u is (n_dofs,). At a point, u is the vector and du its Jacobian. `Dirichlet(value)` holds the vector's normal part.
    The divergence lies in `discontinuous(mesh, degree - 1)`, which is the pressure's space to go with it.

    Example:
        >>> fem.raviart_thomas(fem.rectangle((0, 0), (2, 1), (4, 2)))
        Space(Raviart-Thomas degree 1, 30 unknowns, 16 triangle cells)
    """
    return basix_space(mesh, degree, "RT", "Raviart-Thomas")
