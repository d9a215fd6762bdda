"""H(curl) fields."""

from jaxfem.mesh.mesh import Mesh
from jaxfem.spaces.building import basix_space
from jaxfem.spaces.space import Space


def nedelec(mesh: Mesh, degree: int = 1) -> Space:
    """Vector fields whose tangential part is continuous, such as an electric field: Nédélec's first kind.

    Degree 1 is the lowest, with one unknown for each edge. u is (n_dofs,). At a point, u is the vector and du its
    Jacobian, so `F = du - du.T` is curl curl. `Dirichlet(value)` holds the vector's tangential part.

    Example:
        >>> fem.nedelec(fem.rectangle((0, 0), (2, 1), (4, 2)))
        Space(Nedelec degree 1, 30 unknowns, 16 triangle cells)
    """
    return basix_space(mesh, degree, "N1E", "Nedelec")
