"""Linear solvers, one a file, and the entry points through which the equations use them."""
