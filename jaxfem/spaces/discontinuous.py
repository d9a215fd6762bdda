"""The space of piecewise polynomials that may jump."""

from jaxfem.mesh.mesh import Mesh, host_mesh
from jaxfem.reference.discontinuous import Constant, Discontinuous
from jaxfem.spaces.building import finished, numbered_space
from jaxfem.spaces.lagrange import default_spacing, require_degree
from jaxfem.spaces.space import Space


def discontinuous(mesh: Mesh, degree: int = 0, components: int | None = None, *, axisymmetric: bool = False) -> Space:
    """Lagrange elements that share no node. The nodes go cell by cell, so at degree 0, u has a value for each cell.

    With p and q, the equations use the symmetric interior penalty method. A form couples the cells through `facets=`.
    `axisymmetric` is as for `lagrange`.

    Example:
        >>> fem.discontinuous(fem.rectangle((0, 0), (2, 1), (4, 2)), degree=1)
        Space(discontinuous degree 1, 48 nodes, 16 triangle cells)
    """
    mesh = host_mesh(mesh)
    degree = require_degree(mesh, degree, least=0)
    element = (Discontinuous if degree else Constant)(mesh.cell, degree, default_spacing(degree))
    return finished(numbered_space(mesh, element, components, axisymmetric))
