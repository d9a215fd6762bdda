"""A fit's best point, as a JSON file from which a later run starts."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxfem.base.atomic import replacing, require_folder
from jaxfem.files.text import decode, read_bytes

KIND, FORMAT = "jaxfem fit checkpoint", 1


def resume(path: str, start: dict[str, Any], bounds: Mapping[str, tuple[float, float]]) -> dict[str, Any]:
    """The stored point, within the bounds, or `start` if there is no file yet."""
    require_folder(path)
    if not Path(path).exists():
        return start
    text = decode(read_bytes(path))
    try:
        stored = json.loads(text)
        params = {name: np.array(values, float) for name, values in stored["params"].items()}
        whole = (stored["kind"], stored["format"]) == (KIND, FORMAT) and all(
            np.isfinite(v).all() for v in params.values()
        )
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        whole = False
    if not whole:
        raise ValueError(f"{path} is no checkpoint of this version of jaxfem fit. Delete it, or choose another name.")
    if {name: v.shape for name, v in params.items()} != {name: np.shape(v) for name, v in start.items()}:
        raise ValueError(f"{path} is from other unknowns or another mesh. Delete it, or choose another name.")
    return {name: np.clip(params[name], *bounds.get(name, (-np.inf, np.inf))) for name in start}


def keep(path: str, params: Mapping[str, Any]) -> None:
    stored = {"kind": KIND, "format": FORMAT, "params": {name: np.asarray(v).tolist() for name, v in params.items()}}
    with replacing(path) as scratch:
        scratch.write_text(json.dumps(stored), encoding="utf-8")
