"""What a picture shows of a complex field."""

from typing import Literal

import numpy as np

from jaxfem.base.checks import require_choice

Part = Literal["real", "imag", "abs", "phase"]
PARTS = {"real": (np.real, "Re {}"), "imag": (np.imag, "Im {}"), "abs": (np.abs, "|{}|"), "phase": (np.angle, "arg {}")}


def taken(values: np.ndarray, part: Part) -> np.ndarray:
    return PARTS[require_choice(part, PARTS, "part")][0](values)  # type: ignore[operator]


def part_label(label: str | None, part: Part, values: np.ndarray) -> str | None:
    """A picture of a complex field always says which part it shows."""
    if not np.iscomplexobj(values) and part == "real":
        return label
    return PARTS[require_choice(part, PARTS, "part")][1].format(label or "u")
