"""The memory of sparse factors, estimated from a layout's sizes alone so that it is known while tracing.

The constants fit grids of triangles, quadrilaterals, tetrahedra and hexahedra, shaped as cubes, plates and bars,
to within a factor of two.
"""

import math

from jaxfem.sparsity.elemental import Elemental
from jaxfem.sparsity.layout import Layout, count_entries

# The host's copies of the matrix and of its pattern.
ENTRY_BYTES = 80


def factor_bytes(layout: Layout, components: int, dim: int, use_rslab: bool) -> int:
    nodes, front = layout.n_nodes, getattr(layout, "bandwidth", None)
    if isinstance(layout, Elemental) and layout.fronts is not None:
        front = layout.fronts.size / components
    if dim < 3 or front is None:
        each = (40 if use_rslab else 65) * math.log2(nodes) * (dim - 1)
    else:
        # The nodes in a cut through the body. The sweep's front is one, unless a node of many cells widens it.
        cut = min(front, 6 * nodes ** (2 / 3))
        each = 60 * cut**0.5 if use_rslab else 22 * cut**0.75
    return round(each * nodes * components**2) + ENTRY_BYTES * count_entries(layout, components)
