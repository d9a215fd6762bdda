"""The parts from which solvers are made: preconditioners, factors, the refinement loop and the verdict."""
