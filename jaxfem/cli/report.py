"""What the commands print and draw."""

import io
import json
import math
from argparse import Namespace
from typing import Any

from jaxfem.plots.axes import projection


def show(options: Namespace, result: dict[str, Any], lines: list[str]) -> None:
    """Print the lines for people, or the result as JSON, in which a number that is not finite is null."""
    written = [path for path in (getattr(options, "output", None), options.plot) if path]
    closing = [f"wrote {' and '.join(written)}"] if written else []
    print(json.dumps(_plain(result), indent=2) if options.json else "\n".join(lines + closing))


def load_matplotlib() -> None:
    """Its imports and fonts take a second, which can overlap with compiling."""
    figure, _ = new_figure([1])
    figure.savefig(io.BytesIO(), format="raw", dpi=10)


def new_figure(dims: list[int]) -> tuple[Any, list[Any]]:
    """A figure with axes in rows of two, made without pyplot, which would look for a screen."""
    from matplotlib.figure import Figure

    rows, columns = (len(dims) + 1) // 2, min(len(dims), 2)
    figure, flat = Figure(figsize=(6.4 * columns, 4.8 * rows)), max(dims[columns - 1 :: 2]) == 1
    figure.subplots_adjust(0.14 / columns, 0.11 / rows, 0.96 if flat else 1 - 0.2 / columns, 1 - 0.12 / rows, 0.4)
    return figure, [figure.add_subplot(rows, columns, k + 1, projection=projection(dim)) for k, dim in enumerate(dims)]


def _plain(value: Any) -> Any:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
