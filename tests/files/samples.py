"""Small files in each format, and what the tests look at in a mesh."""

import numpy as np
from scipy.io import netcdf_file

from jaxfem.mesh.quality import cell_volumes

# Three quadrilaterals with the areas 1, 2 and 4.
NODES = "1, 0, 0\n2, 1, 0\n3, 3, 0\n4, 7, 0\n5, 0, 1\n6, 1, 1\n7, 3, 1\n8, 7, 1\n"
CELLS = "1, 1, 2, 6, 5\n2, 2, 3, 7, 6\n3, 3, 4, 8, 7\n"
STRIP = f"*Node\n{NODES}*Element, type=CPS4\n{CELLS}"
ASSEMBLY = f"""*Heading
** Job name: bars
*Part, name="Flat bar"
{STRIP}*Elset, elset=Tip
3,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part="Flat bar"
*End Instance
*Instance, name=B, part="Flat bar"
0., 5., 0.
0., 5., 0., 0., 5., 1., 90.
*End Instance
*Node
1, 20., 20., 0.
*Element, type=MASS, elset=weight
1, 1
*Nset, nset=Foot, instance=B, generate
1, 5, 4
*Elset, elset=_Top_S3, internal, instance=A, generate
1, 3, 1
*Surface, type=ELEMENT, name=Top
_Top_S3, S3
*Elset, elset=mixed
A.1, B.Tip
*End Assembly
*Step
*Node Output
U,
*End Step
"""
NASTRAN = """SOL 153
CEND
BEGIN BULK
$ a quarter turn about z, at (10, 0, 0)
CORD2R,7,,10.,0.,0.,10.,0.,1.,+A
+A,10.,1.,0.
cord2c  8       7       0.      0.      0.      0.      0.      1.
        1.      0.      0.
GRID,1,8,1.,0.,0.
GRID*                  2               8          2000-3              0.
*                     0.
GRID    3       8       .2+1    30.
GRID\t4\t8\t1.D0\t30.
CQUAD4  1       5       1       2       3       4       45.     0.1
CROD,2,6,1,2
ENDDATA
"""
XDMF = """<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude"><Domain>{}</Domain></Xdmf>"""
XDMF_MESH = """<Grid Name="mesh"><Topology TopologyType="Triangle"><DataItem Dimensions="2 3">0 1 2 0 2 3</DataItem>
</Topology><Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 3 0 3 1 0 1</DataItem></Geometry></Grid>"""
XDMF_TAGS = """<Grid Name="walls"><xi:include xpointer="xpointer(/Xdmf/Domain/Grid[@Name='mesh']/Geometry)"/>
<Topology TopologyType="PolyLine" NodesPerElement="2"><DataItem Dimensions="2 2">0 3 1 2</DataItem></Topology>
<Attribute Name="walls" Center="Cell"><DataItem Dimensions="2 1">7 8</DataItem></Attribute></Grid>"""
DOLFIN = """<dolfin><mesh celltype="triangle" dim="2"><vertices size="4"><vertex index="0" x="0" y="0"/>
<vertex index="2" x="3" y="1"/><vertex index="1" x="3" y="0"/><vertex index="3" x="0" y="1"/></vertices>
<cells size="2"><triangle index="0" v0="2" v1="0" v2="1"/><triangle index="1" v0="0" v1="2" v2="3"/></cells>
<domains><mesh_value_collection type="uint" dim="1" size="2"><value cell_index="0" local_entity="0" value="8"/>
<value cell_index="1" local_entity="1" value="7"/></mesh_value_collection></domains></mesh></dolfin>"""
NETGEN = """mesh3d
dimension
2
surfaceelementsgi
2
2 1 0 0 3 1 2 4 0 0 0
2 2 0 0 3 1 4 3 0 0 0
edgesegmentsgi2
3
1 0 1 3 -1 -1 1 0 1 0 1 1
2 0 1 2 -1 -1 1 0 2 0 2 1
3 0 2 4 -1 -1 1 0 3 0 3 1
points
4
0 0 0
3 0 0
0 1 0
3 1 0
pointelements
2
1 1
4 2
materials
2
1 wet sand
2 wet sand
bcnames
3
1 ends
2 floor
3 ends
cd2names
2
1 default
2 pin
endmesh
"""


def areas(mesh):
    return {name: round(float(cell_volumes(mesh)[cells].sum()), 9) for name, cells in mesh.regions.items()}


def spans(mesh):
    """The corners of the box around each named boundary."""
    boxes = {name: mesh.points[facets.ravel()].round(9) for name, facets in mesh.boundaries.items()}
    return {name: [*box.min(0), *box.max(0)] for name, box in boxes.items() if name != "boundary"}


def write_exodus(path, points, kind, blocks, side_sets, open_file=netcdf_file):
    """`blocks` has the cells by name, and `side_sets` the elements and the sides, which count from 1."""
    sizes = {"time_step": None, "num_dim": len(points[0]), "num_nodes": len(points), "len_name": 33}
    sizes |= {"num_elem": sum(map(len, blocks.values())), "num_el_blk": len(blocks), "num_side_sets": len(side_sets)}
    with open_file(str(path), "w") as file:

        def store(name, values, code, *axes):
            values = np.asarray(values, code)
            for axis, size in zip(axes, values.shape):
                if axis not in file.dimensions:
                    file.createDimension(axis, size)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:] = values
            return variable

        file.title, file.version, file.api_version = "test", np.float32(5.1), np.float32(5.1)
        file.floating_point_word_size, file.file_size = np.int32(8), np.int32(1)
        for name, size in sizes.items():
            file.createDimension(name, size)
        for axis, values in zip("xyz", np.transpose(points)):
            store(f"coord{axis}", values, "f8", "num_nodes")
        for prefix, named, axis in (("eb", blocks, "num_el_blk"), ("ss", side_sets, "num_side_sets")):
            store(f"{prefix}_prop1", 10 * np.arange(1, len(named) + 1), "i4", axis)
            store(f"{prefix}_status", np.ones(len(named)), "i4", axis)
            store(f"{prefix}_names", np.array(list(named), "S33")[:, None].view("S1"), "S1", axis, "len_name")
        for k, cells in enumerate(blocks.values(), 1):
            store(f"connect{k}", np.add(cells, 1), "i4", f"num_el_in_blk{k}", f"num_nod_per_el{k}").elem_type = kind
        for k, (elements, sides) in enumerate(side_sets.values(), 1):
            store(f"elem_ss{k}", elements, "i4", f"num_side_ss{k}")
            store(f"side_ss{k}", sides, "i4", f"num_side_ss{k}")
