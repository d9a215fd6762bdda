"""Errors and warnings in the page's words, each with the field beside which it stands."""

import re
from pathlib import Path

from jaxfem.base.messages import Message

# By a message's field, what replaces a remedy that names a flag or an argument.
REMEDIES = {
    "axisymmetric": "Tick “about an axis”.",
    "bcs": "To hold the rest, give u on each of the other parts.",
    "columns": "Check the lists of columns beside the preview.",
    "day_first": "Choose the order of the dates.",
    "in_time": "To fit them, tick “in time” in the equation.",
    "jump": "Move it, or change the number of cells.",
    "max-steps": "Try other starting values on the sliders.",
    "noise": "Type the noise, or choose the column of deviations.",
    "sensors": "Check the lists of columns beside the preview, or tick “the file has a column for each sensor”.",
    "sheet": "Choose the sheet from the list.",
    "side": "Type one value for it, since the exact solution cannot give it.",
    "start": "Let the time start earlier.",
    "unknown": "Tick an unknown, or choose a field. Any new name in an expression can be an unknown.",
    "NOT_FINITE": "Check functions such as log, sqrt and 1/x over the whole domain.",
    "NOT_HELD": "Give each piece of the mesh a value of u, a convection, or a q that is not zero.",
    "SINGULAR": "Look for a p that is zero somewhere, or a negative q or h at a resonance.",
    "ITERATION_LIMIT": "Check that p is positive, or use fewer cells.",
    "OUT_OF_MEMORY": "Use fewer cells, or a lower degree.",
}
# The page has no conditions by the names Dirichlet and Neumann.
CAUSES = {"bcs": "the condition on {!r} has no effect, since u is given on all of that part."}
# The fields that the page knows by another name. Any that it lacks stand at the task's button or result.
PLACES = {
    "in_time": "columns",
    "reach": "data",
    "sensors": "columns",
    "start": "time",
    "u0": "initial",
    "NOT_HELD": "bcs",
    "fitted": "",
}
# These go on with the name of a part, a slider or an axis.
BY_NAME = {"bcs": "bcs", "jump": "jump", "set": "set", "side": "bcs", "span": "span", "unknown": "set"}


def worded(message: Message, uploads: Path) -> dict[str, str]:
    kind, _, name = message.field.partition(" ")
    cause = CAUSES[kind].format(name) if kind in CAUSES and message.remedy else message.cause
    text = f"{cause} {REMEDIES.get(kind, '') * bool(message.remedy)}".strip(" ")
    text = re.sub(re.escape(str(uploads)) + r"[/\\]\w+[/\\]?", "", text)
    # A name or a file keeps its case.
    text = re.sub(r"^(a |[a-z]{2,}[ ,:])", lambda found: found[0].capitalize(), text)
    return {"field": f"{BY_NAME[kind]} {name}" if name and kind in BY_NAME else PLACES.get(kind, kind), "text": text}
