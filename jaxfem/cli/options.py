"""The commands and their options."""

import argparse
from typing import Any, NoReturn

import jaxfem
from jaxfem.cli.stepping import DEFAULT_STEPS
from jaxfem.inverse.losses import LOSSES
from jaxfem.solvers.presets import SOLVERS

EXPRESSIONS = """expressions:
  x, y, z, pi, e; + - * / ^ and 2x; sin, exp, ln, sqrt, abs, min, max and their kin;
  if(x < 1, a, b) or piecewise(x < 1, a, x < 2, b, c).
  By region: --p steel=50 --p air=1."""


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message}. See {self.prog} --help.")


def parse_arguments(arguments: list[str]) -> argparse.Namespace:
    # argparse takes "-12*x^2" or "-1e-3" for an option, unless it holds a space.
    shielded = [
        " " + word if word.startswith("-") and not word.startswith("--") and word != "-h" else word
        for word in arguments
    ]
    return build_parser().parse_args(shielded)


def build_parser() -> Parser:
    parser = Parser(prog="jaxfem", description="Solve -div(p grad u) + q u = f by finite elements.")
    parser.add_argument("--version", action="version", version=f"jaxfem {jaxfem.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, plot: str) -> Any:
        style = argparse.RawDescriptionHelpFormatter
        epilog = None if name == "info" else EXPRESSIONS
        sub = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, formatter_class=style, allow_abbrev=False
        )
        if name != "info":
            _add_problem(
                sub,
                "cells a side: a list, or the first and last with --meshes"
                if name == "converge"
                else "cells a side, or along each axis",
            )
            sub.add_argument("--no-cache", action="store_true", help="keep no compiled code in the cache folder")
        sub.add_argument("--plot", metavar="PICTURE", help=f"draw {plot} to a .png, .pdf or .svg file")
        sub.add_argument("--json", action="store_true", help="print the result for programs")
        return sub

    solve = command("solve", "Solve one problem.", "the solution")
    solve.add_argument("--exact", metavar="EXPR", help="the exact solution: gives the errors, and whatever is left out")
    solve.add_argument("--adapt", metavar="TOL", help="refine where the error is, until its energy norm is about TOL")
    solve.add_argument("--max-dofs", type=int, metavar="N", help="with --adapt, stop before there are more nodes")
    timing = _add_time(solve)
    timing.add_argument("--time", nargs="+", metavar="T", help="step in time: the end, or the start and the end")
    timing.add_argument("--at", nargs="+", metavar="T", help="earlier times at which to write and draw u too")
    meaning = "print the integral of p du/dn over these parts, which is what flows in"
    solve.add_argument("--flux", nargs="+", action="extend", default=[], metavar="NAME", help=meaning)
    solve.add_argument("--output", metavar="FILE", help="write the solution to .csv or .vtu, or its history to .pvd")

    converge = command("converge", "Measure errors and orders over a series of meshes.", "the errors")
    converge.add_argument(
        "--exact", metavar="EXPR", required=True, help="the exact solution, which gives whatever is left out"
    )
    converge.set_defaults(capacity=None, initial=None)
    converge.add_argument("--meshes", type=int, metavar="N", help="how many meshes")
    converge.add_argument("--output", metavar="FILE", help="write the table to a .csv file")

    fit = command("fit", "Fit the unknowns in a problem to measurements.", "the fit and its residuals")
    _add_data(fit)
    fit.add_argument("--noise", metavar="STD", help="the measurements' standard deviation, if the file has none")
    fit.add_argument("--loss", choices=LOSSES, default="squares", help="huber and cauchy resist outliers")
    meaning = "lines of the file whose measurements are not used, such as 7 12-15"
    fit.add_argument("--leave-out", nargs="+", action="extend", default=[], metavar="LINE", help=meaning)
    fit.add_argument("--reach", metavar="DISTANCE", help="how far outside the domain a measurement may lie")
    for flag, form, meaning in (
        ("--unknown", "NAME=START", "a name in the expressions to fit"),
        ("--field", "NAME=LENGTH,STD", "fit p, q or f at every vertex, with a smooth prior; for p, STD is of log p"),
        ("--bounds", "NAME=LOW,HIGH", "limits on an unknown or a field; either may be left out"),
    ):
        fit.add_argument(flag, action="append", default=[], metavar=form, help=meaning)
    fit.add_argument("--max-steps", type=int, default=1000, metavar="N")
    fit.add_argument("--checkpoint", metavar="FILE", help="keep the best point in a .json file, and go on from it")
    fit.add_argument("--output", metavar="FILE", help="write the fitted solution and fields to a .csv or .vtu file")
    _add_time(fit).add_argument("--start", metavar="T", help="the time of --initial (default 0)")
    fit.set_defaults(exact=None)

    info = command("info", "List a mesh's size, quality and names.", "the mesh")
    info.add_argument("mesh", metavar="FILE")
    _add_tags(info)

    summary = "Open a page in the browser on which to solve and fit."
    app = commands.add_parser("app", help=summary, description=summary, allow_abbrev=False)
    app.add_argument("--port", type=int, metavar="N", help="by default 8765, or any if that is taken")
    app.add_argument("--no-browser", action="store_true", help="only print the page's address")
    app.set_defaults(plot=None)
    return parser


def _add_data(parser: Parser) -> None:
    group = parser.add_argument_group("measurements")
    group.add_argument("--data", required=True, metavar="FILE", help="a text table or a spreadsheet")
    for flag, form, meaning in (
        ("--columns", "ROLE=COLUMN", "for x, y, z, t, value or std, a column's name or its number from 0"),
        ("--sensors", "COLUMN=X[,Y,Z]", "the position of each column, if there is one for each sensor"),
    ):
        group.add_argument(flag, nargs="+", action="extend", default=[], metavar=form, help=meaning)
    group.add_argument("--sheet", metavar="NAME", help="if several sheets hold numbers")
    order = group.add_mutually_exclusive_group()
    order.add_argument("--day-first", action="store_const", const=True, help="01/02/2024 is in February")
    order.add_argument("--month-first", action="store_const", const=False, dest="day_first", help="it is in January")


def _add_tags(parser: Any) -> None:
    meaning = "a second file with the tags of an XDMF or DOLFIN XML mesh"
    parser.add_argument("--tags", action="append", default=[], metavar="FILE", help=meaning)


def _add_time(parser: Parser) -> Any:
    group = parser.add_argument_group("time: adds capacity du/dt, and lets expressions hold t")
    group.add_argument("--initial", action="append", metavar="EXPR", help="u at the start (default 0)")
    group.add_argument("--capacity", action="append", metavar="EXPR", help="default 1")
    group.add_argument("--steps", type=int, metavar="N", help=f"default {DEFAULT_STEPS}")
    group.add_argument("--step-tol", type=float, metavar="TOL", help="choose the steps, for about this relative error")
    return group


def _add_problem(parser: Parser, cells: str) -> None:
    group = parser.add_argument_group("domain")
    domain = group.add_mutually_exclusive_group(required=True)
    domain.add_argument("--interval", nargs=2, metavar=("A", "B"))
    domain.add_argument("--rectangle", nargs=4, metavar=("X0", "Y0", "X1", "Y1"), help="two corners")
    domain.add_argument("--box", nargs=6, metavar=("X0", "Y0", "Z0", "X1", "Y1", "Z1"), help="two corners")
    domain.add_argument(
        "--mesh", metavar="FILE", help="Gmsh, Abaqus, MED, Exodus, Nastran, VTU, XDMF or another format"
    )
    _add_tags(group)
    group.add_argument("--cells", nargs="+", type=int, metavar="N", help=cells)
    group.add_argument("--cell-type", metavar="TYPE", help="triangle, quadrilateral, tetrahedron or hexahedron")
    group.add_argument("--refine", type=int, default=0, metavar="N", help="halve every edge N times")
    meaning = "match two sides by a translation; give it once for each pair"
    group.add_argument("--periodic", nargs="+", action="append", default=[], metavar="SIDE", help=meaning)
    group.add_argument("--axisymmetric", action="store_true", help="x is the radius, and y runs along the axis")
    meaning = "let u jump on a part inside the mesh, or name one: the facets on which EXPR is zero"
    group.add_argument("--jump", action="append", default=[], metavar="NAME[=EXPR]", help=meaning)
    group.add_argument("--degree", type=int, default=1, metavar="N", help="of the elements (default 1)")

    group = parser.add_argument_group("equation: -div(p grad u) + q u = f, with n the outward normal")
    for name, default in (("p", 1), ("q", 0), ("f", 0)):
        group.add_argument(f"--{name}", action="append", metavar="EXPR", help=f"default {default}")
    group.add_argument("--velocity", nargs="+", metavar="EXPR", help="adds velocity . grad u; one part for each axis")
    group.add_argument(
        "--dirichlet",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="u = value, on a boundary, point set or region",
    )
    group.add_argument("--neumann", action="append", default=[], metavar="NAME=G", help="p du/dn = g")
    group.add_argument("--robin", action="append", default=[], metavar="NAME=ALPHA,G", help="p du/dn + alpha u = g")
    meaning = "u jumps on this inner part, and the flux across is H times the jump"
    group.add_argument("--contact", action="append", default=[], metavar="NAME=H", help=meaning)
    group.add_argument("--set", action="append", default=[], metavar="NAME=VALUE", help="a number for the expressions")
    group.add_argument("--mean", metavar="VALUE", help="the average of u, where nothing else holds it")

    group = parser.add_argument_group("solver")
    group.add_argument(
        "--quadrature", nargs=2, metavar=("RULE", "N"), help="gauss, lobatto or clenshaw_curtis, and its points"
    )
    group.add_argument(
        "--solver", choices=SOLVERS, help="default cg; if that fails, solve and converge go on to direct"
    )
    group.add_argument("--tol", type=float, help="relative (default 1e-12)")
    group.add_argument("--max-iterations", type=int, metavar="N")
