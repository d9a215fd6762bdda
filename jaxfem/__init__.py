"""Finite elements as pure JAX functions."""

from jaxfem.batches.batch import batch
from jaxfem.design.shapes import cell_quality, deform
from jaxfem.design.smooth import smooth
from jaxfem.equations.elasticity import (
    axisymmetric_elastic,
    linear_elastic,
    neo_hookean,
    plane_strain,
    plane_stress,
    von_mises,
)
from jaxfem.equations.evolution import evolve
from jaxfem.equations.modes import eigenmodes
from jaxfem.equations.plasticity import elastoplastic, plastic_history
from jaxfem.equations.projection import interpolate, project
from jaxfem.equations.steady import solve
from jaxfem.equations.weak_form import solve_form
from jaxfem.files.measurements import read_measurements
from jaxfem.files.read_mesh import read_mesh
from jaxfem.files.write import write
from jaxfem.fitting.fit import Fit, fit
from jaxfem.fitting.penalties import tikhonov, total_variation
from jaxfem.fitting.uncertainty import Uncertainty, uncertainty
from jaxfem.host.disk_cache import enable_cache
from jaxfem.inverse.edge_preserving import edge_preserving
from jaxfem.inverse.estimate import Estimate
from jaxfem.inverse.expected import ExpectedPosterior, expected_posterior
from jaxfem.inverse.least_squares import least_squares
from jaxfem.inverse.matern import matern
from jaxfem.inverse.mcmc import Chains
from jaxfem.inverse.priors import Prior, normal
from jaxfem.inverse.sensors import choose_sensors
from jaxfem.linear.verdict import Info, SolveError, Status, check
from jaxfem.mesh.grids import box, grid, interval, rectangle
from jaxfem.mesh.mark import mark
from jaxfem.mesh.mesh import Mesh
from jaxfem.mesh.polygon import polygon
from jaxfem.mesh.refine import refine
from jaxfem.plots.fields import plot
from jaxfem.plots.views import animate, plot_deviation, plot_slice
from jaxfem.problem.matrices import assemble, element_matrices
from jaxfem.reference.quadrature import clenshaw_curtis, gauss, lobatto
from jaxfem.results.errors import error, manufacture
from jaxfem.results.estimator import estimate_error
from jaxfem.results.flux import flux
from jaxfem.results.integrals import at_points, cell_average, derive, integrate
from jaxfem.results.potentials import potentials
from jaxfem.results.values import evaluate, gradient
from jaxfem.spaces.discontinuous import discontinuous
from jaxfem.spaces.lagrange import lagrange
from jaxfem.spaces.move import move
from jaxfem.spaces.nedelec import nedelec
from jaxfem.spaces.probe import Probe, probe
from jaxfem.spaces.raviart_thomas import raviart_thomas
from jaxfem.spaces.space import Space
from jaxfem.studies.adaptation import adapt
from jaxfem.studies.convergence import Study, convergence
from jaxfem.terms.coefficients import InTime, Nodal, PerCell, PerPoint, PointSources, WithNormal
from jaxfem.terms.conditions import Contact, Dirichlet, Electrode, Flux, Neumann, Robin

__version__ = "0.1.0"

__all__ = [
    "Chains",
    "Contact",
    "Dirichlet",
    "Electrode",
    "Estimate",
    "ExpectedPosterior",
    "Fit",
    "Flux",
    "InTime",
    "Info",
    "Mesh",
    "Neumann",
    "Nodal",
    "PerCell",
    "PerPoint",
    "PointSources",
    "Prior",
    "Probe",
    "Robin",
    "SolveError",
    "Space",
    "Status",
    "Study",
    "Uncertainty",
    "WithNormal",
    "adapt",
    "animate",
    "assemble",
    "at_points",
    "axisymmetric_elastic",
    "batch",
    "box",
    "cell_average",
    "cell_quality",
    "check",
    "choose_sensors",
    "clenshaw_curtis",
    "convergence",
    "deform",
    "derive",
    "discontinuous",
    "edge_preserving",
    "eigenmodes",
    "elastoplastic",
    "element_matrices",
    "enable_cache",
    "error",
    "estimate_error",
    "evaluate",
    "evolve",
    "expected_posterior",
    "fit",
    "flux",
    "gauss",
    "gradient",
    "grid",
    "integrate",
    "interpolate",
    "interval",
    "lagrange",
    "least_squares",
    "linear_elastic",
    "lobatto",
    "manufacture",
    "mark",
    "matern",
    "move",
    "nedelec",
    "neo_hookean",
    "normal",
    "plane_strain",
    "plane_stress",
    "plastic_history",
    "plot",
    "plot_deviation",
    "plot_slice",
    "polygon",
    "potentials",
    "probe",
    "project",
    "raviart_thomas",
    "read_measurements",
    "read_mesh",
    "rectangle",
    "refine",
    "smooth",
    "solve",
    "solve_form",
    "tikhonov",
    "total_variation",
    "uncertainty",
    "von_mises",
    "write",
]
