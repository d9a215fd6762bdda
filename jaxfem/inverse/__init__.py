"""Least squares: from measurements and priors to an estimate with its posterior."""
