"""The XML format of legacy DOLFIN, with the tags of its cells and facets."""

import gzip
import zlib
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from jaxfem.base.warn import warn
from jaxfem.files.errors import Damaged, Unreadable
from jaxfem.files.meshes.blocks import Block, Contents, block_of
from jaxfem.files.meshes.companions import read_companions
from jaxfem.files.meshes.labels import Labels
from jaxfem.files.meshes.markup import parse_xml, text_numbers
from jaxfem.files.meshes.tags import tag_groups
from jaxfem.files.text import read_bytes
from jaxfem.mesh.topology import pair_sides, vertex_set_keys

DIMENSIONS = {"interval": 1, "triangle": 2, "tetrahedron": 3}
MAX_COMPRESSION = 100


def read_dolfin(path: Path, *tags: Path) -> Contents:
    mesh = _root(path).find("mesh")
    if mesh is None:
        raise Unreadable("it holds no mesh. If it holds tags, read the mesh's file, and give this one as its tags.")
    if (name := mesh.get("celltype", "")) not in DIMENSIONS:
        raise Unreadable(f"we do not read DOLFIN XML's {name[:20]} cells. Save it from DOLFIN as XDMF.")
    points = _table(mesh.findall("vertices")[0], list("xyz"[: int(mesh.attrib["dim"])]), whole=False)
    cells = _table(mesh.findall("cells")[0], [f"v{k}" for k in range(DIMENSIONS[name] + 1)], whole=True)
    blocks = sum(read_companions(path, tags, lambda other: _tagged(_root(other), cells)), _tagged(mesh, cells))
    return Contents(points, [block_of(DIMENSIONS[name], cells, {}), *blocks], {})


def _root(path: Path) -> Element:
    data = read_bytes(path)
    if data.startswith(b"\x1f\x8b"):
        try:
            with gzip.open(path) as file:
                data = file.read(MAX_COMPRESSION * len(data) + 10**7)
                if file.read(1):
                    raise Unreadable(f"it is compressed by over {MAX_COMPRESSION} times. Unpack it first.")
        except (OSError, EOFError, zlib.error) as error:
            raise Damaged(f"it cannot be decompressed ({error})") from None
    return parse_xml(data, "dolfin")


def _columns(entries: list[Element], names: list[str], whole: bool = True) -> np.ndarray:
    text = " ".join(entry.attrib[name] for entry in entries for name in names)
    return text_numbers(text, whole).reshape(len(entries), len(names))


def _table(holder: Element, names: list[str], whole: bool) -> np.ndarray:
    """Entries in the order of their index."""
    if int(holder.get("size", len(holder))) != len(holder):
        raise Damaged(f"its <{holder.tag}> claims {holder.get('size')} entries and holds {len(holder)}")
    order = Labels(_columns(list(holder), ["index"])[:, 0], "entry").rows(np.arange(len(holder)))
    return _columns(list(holder), names, whole)[order]


def _tagged(root: Element, cells: np.ndarray) -> list[Block]:
    """DOLFIN sorts each cell's vertices, and puts facet k opposite vertex k."""
    dim, blocks = cells.shape[1] - 1, []
    others = [[j for j in range(dim + 1) if j != k] for k in range(dim + 1)] if dim > 1 else [[0], [1]]
    facets = np.sort(cells, axis=1)[:, others]
    for holder in (*root.iter("mesh_function"), *root.iter("mesh_value_collection")):
        own_dim = int(holder.get("dim", -1))
        if own_dim not in (dim, dim - 1) or holder.get("type") in ("double", "bool") or len(holder) == 0:
            continue
        if holder.tag == "mesh_value_collection":
            owners, local, values = _columns(list(holder), ["cell_index", "local_entity", "value"]).T
            entities = cells[owners] if own_dim == dim else facets[owners, local]
        elif holder[0].tag == "entity":
            values = _table(holder, ["value"], whole=True)[:, 0]
            entities = cells if own_dim == dim else _numbered_facets(facets.reshape(-1, dim), values)
        else:
            continue
        if len(values) != len(entities):
            raise Unreadable(f"there are {len(values)} tags for {len(entities)} cells. Use this mesh's own tags.")
        blocks.append(block_of(own_dim, entities, tag_groups({"tags": values}, own_dim)))
    return blocks


def _numbered_facets(facets: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The file gives only a facet's number, and DOLFIN's releases number them in two ways.

    Early ones go through the cells, and later ones sort by the vertices. The wrong way scatters tags over the inside.
    """
    first = np.unique(vertex_set_keys(facets), return_index=True)[1]
    if len(first) != len(values):
        raise Unreadable(f"there are {len(values)} tags for {len(first)} facets. Use this mesh's own tags.")
    distinct, counts = np.unique(values, return_counts=True)
    tagged, outside = values != distinct[counts.argmax()], pair_sides(facets)[0]
    if facets.shape[1] == 1 or not tagged.any():
        return facets[first]
    orders = np.sort(first), first
    early, late = (np.isin(order[tagged], outside).mean() for order in orders)
    if max(early, late) < 0.5 or abs(early - late) < 0.1:
        warn(
            "DOLFIN's releases number facets in two ways, and these tags do not show which was used. Check the "
            "boundaries with plot(mesh), or save the tags as XDMF."
        )
    return facets[orders[bool(late > early)]]
