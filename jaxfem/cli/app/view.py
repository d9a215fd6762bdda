"""What the page shows of a solution: a step in time, a slice, and u at a click."""

import math
from typing import Any

import numpy as np

from jaxfem.base.messages import about
from jaxfem.cli.app.pictures import FLAT, Picture, Slice, Solid, limits_of, picture_for
from jaxfem.cli.app.solving import Compiled, Solved
from jaxfem.spaces.probe import locate


class View:
    """It draws a picture again only when that changes, so that a slice or a click does not wait for the surface."""

    def __init__(self, compiled: Compiled) -> None:
        self.V, self.times = compiled.V, compiled.times
        self.pictures: dict[str, Picture] = {"main": picture_for(self.V, compiled.parts, bool(compiled.options.box))}
        self.pictures |= {"slice": Slice(self.V)} if self.V.dim == 3 else {}
        self.ends = np.min(self.V.mesh.points, axis=0), np.max(self.V.mesh.points, axis=0)
        self.shown: dict[str, tuple[Solved, Any, dict[str, Any]]] = {}

    def show(self, solved: Solved, chosen: dict[str, Any], answer: dict[str, Any]) -> None:
        """`chosen` has the time and the slice as shares of their ranges, the slice's axis, and the last click."""
        history, step = solved.fields.get("history", solved.fields["u"][None]), 0
        if self.times is not None:
            step = round(_share(chosen.get("time", 1)) * (len(history) - 1))
            answer |= {"time": f"{self.times[step]:.6g}", "end": f"{self.times[-1]:.6g}", "steps": len(history) - 1}
        exact, limits = solved.fields.get("exact") if step == len(history) - 1 else None, limits_of(history)

        def drawn(name: str, *settings: Any) -> dict[str, Any]:
            if name not in self.shown or self.shown[name][0] is not solved or self.shown[name][1] != settings:
                self.shown[name] = solved, settings, self.pictures[name].show(history[step], exact, limits)
            return self.shown[name][2]

        answer["pictures"] = {"main": drawn("main", step)}
        solid, cut = self.pictures["main"], self.pictures.get("slice")
        if isinstance(solid, Solid) and isinstance(cut, Slice):
            axis, (low, high) = "xyz".index(chosen.get("axis", "z")), self.ends
            cut.plane = axis, float(low[axis] + _share(chosen.get("slice", 0.5)) * (high[axis] - low[axis]))
            answer["plane"] = solid.outline(*cut.plane)
            with about("slice"):
                answer["pictures"]["slice"] = drawn("slice", step, cut.plane)
        if (click := chosen.get("click")) and click["picture"] in self.pictures:
            point = self.pictures[click["picture"]].point_at(np.array(click["at"], float))
            answer["reading"] = self._reading(history[step], point)

    def _reading(self, u: np.ndarray, point: np.ndarray | None) -> str:
        """A click is only good to a few pixels, so u is read at the round coordinates that are shown."""
        for finer in () if point is None else (2, 3, 9):
            digits = [finer - math.floor(math.log10(extent)) for extent in self.ends[1] - self.ends[0]]
            rounded = [round(float(x), own) + 0.0 for x, own in zip(np.asarray(point), digits)]
            if np.all((found := locate(self.V, np.array([rounded]))).inside):
                where = ", ".join(f"{axis} = {x:.12g}" for axis, x in zip("xyz", rounded))
                value = float(found(u)[0])
                return f"u = {value * (abs(value) > FLAT * np.abs(u).max()) + 0.0:.6g} at {where}"
        return "That point is outside the domain."


def _share(value: Any) -> float:
    return min(max(float(value), 0.0), 1.0)
