"""The name under which pickled spaces may refer to `Edges`."""

from jaxfem.sparsity.edges import Edges

Links = Edges
