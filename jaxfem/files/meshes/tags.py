"""Groups from arrays that give each cell a whole number."""

import re
from collections.abc import Mapping

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.meshes.names import merged_groups

# Cell arrays in which meshers keep group numbers, in the order of preference.
KNOWN = ("gmsh:physical", "medit:ref", "CellEntityIds", "nastran:ref", "su2:tag", "netgen:index", "tetgen:ref")
MATERIALS = re.compile(r"(material|region|subdomain|block|object)s?[ _]?(ids?)?", re.IGNORECASE)
BOOKKEEPING = re.compile(r"vtk[A-Z].*|(Global|Pedigree)\w*Ids?|gmsh:dim_tags")
MAX_GROUPS = 1000


def tag_groups(
    arrays: Mapping[str, np.ndarray], dim: int, names: Mapping[tuple, str] | None = None
) -> dict[str, np.ndarray]:
    """The rows in each group. `names` has a name for some pairs of a tag and a dimension.

    If it is unclear which array holds the tags, each gives groups of its own, such as "zone:3".
    """
    whole = {name: np.ravel(values) for name, values in arrays.items() if _is_tags(name, np.asarray(values))}
    known = [name for name in KNOWN if name in arrays] or [name for name in whole if MATERIALS.fullmatch(name)]
    if not known and len(whole) != 1:
        return {f"{name}:{tag}": rows for name, tags in whole.items() for tag, rows in rows_by_tag(tags).items()}
    chosen = (known or list(whole))[0]
    groups = rows_by_tag(np.ravel(arrays[chosen]))
    if len(groups) > MAX_GROUPS:
        warn(f"the array {chosen!r} has over {MAX_GROUPS:,} different values, so they were not taken for groups.")
        return {}
    # Gmsh's 0 and everyone's negative numbers stand for no group.
    least = int(chosen == "gmsh:physical")
    return merged_groups(
        ((names or {}).get((tag, dim), str(tag)), rows) for tag, rows in groups.items() if tag >= least
    )


def rows_by_tag(tags: np.ndarray) -> dict[int, np.ndarray]:
    order = np.argsort(tags.astype(np.int64), kind="stable")
    distinct, starts = np.unique(tags.astype(np.int64)[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts[1:])))


def _is_tags(name: str, values: np.ndarray) -> bool:
    """An array with very many values numbers the cells, and not their groups."""
    plain = values.dtype.kind in "iu" and values.size == len(values) and not BOOKKEEPING.fullmatch(name)
    return plain and len(np.unique(values)) <= MAX_GROUPS
