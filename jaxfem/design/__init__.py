"""Densities and shapes as parameters of a design."""
