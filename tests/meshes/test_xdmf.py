"""The ways in which XDMF's specification lets one write the unit square."""

import gzip
import warnings

import h5py
import numpy as np
import pytest
import ufl
from support import integral

import lyapschmidt as ls

X = np.array([[0, 0], [1, 0], [1, 1], [0, 1], [0.5, 0.5]])
CELLS = np.array([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]])


def item(array, more=""):
    shape, numbers = (" ".join(map(str, row)) for row in (np.shape(array), np.ravel(array)))
    return f'<DataItem Dimensions="{shape}" {more}>{numbers}</DataItem>'


PLAIN_CELLS, PLAIN_POINTS = item(CELLS), item(X)


def grid(cells=PLAIN_CELLS, points=PLAIN_POINTS, topology='TopologyType="Triangle"', geometry="XY"):
    return (
        f'<Grid><Topology {topology}>{cells}</Topology><Geometry GeometryType="{geometry}">{points}</Geometry></Grid>'
    )


def collection(kind, *grids):
    return f'<Grid GridType="Collection" CollectionType="{kind}">{"".join(grids)}</Grid>'


HDF = '<DataItem Format="HDF" Dimensions="7 3">data.h5:/padded</DataItem>'
BINARY = '<DataItem Format="Binary" Dimensions="5 2" Precision="8" Endian="Big" Seek="4" {}>{}</DataItem>'
WAYS = {
    "reference": item(X, 'Name="X"') + grid(points="<DataItem Reference=\"/Xdmf/Domain/DataItem[@Name='X']\"/>"),
    "shared topology": f'<Topology Type="Triangle">{item(CELLS)}</Topology>'
    + grid("", topology='Reference="/Xdmf/Domain/Topology[1]"'),
    "pointer": item(X) + grid(points='<xi:include xpointer="xpointer(/Xdmf/Domain/DataItem[1])"/>'),
    "included file": '<xi:include href="grid.xml"/>',
    "slab": grid(
        points=f'<DataItem ItemType="HyperSlab" Dimensions="5 2">{item([[2, 0], [1, 1], [5, 2]])}{HDF}</DataItem>'
    ),
    "join": grid(
        points=f'<DataItem ItemType="Function" Function="JOIN($0, $1)">{item(X[:, 0])}{item(X[:, 1])}</DataItem>'
    ),
    "raw": grid(points=BINARY.format("", "x.bin")),
    "packed": grid(points=BINARY.format('Compression="Zlib"', "x.gz")),
    "from one": grid(item(CELLS + 1), topology='TopologyType="Triangle" BaseOffset="1"'),
    "order": grid(item([[0, 1, 3, 2]]), topology='TopologyType="Quadrilateral" Order="0 1 3 2"'),
    "polygons": grid(topology='TopologyType="Polygon" NodesPerElement="3"'),
    "mixed polygons": grid(item(np.insert(CELLS, [0, 0], 3, axis=1).ravel()), topology='TopologyType="Mixed"'),
    "curvilinear": grid("", item(X[[0, 1, 3, 2]]), 'TopologyType="2DSMesh" Dimensions="2 2"'),
    "rectilinear": grid("", item([0, 0.3, 1]) + item([0, 1]), 'TopologyType="2DRectMesh" Dimensions="2 3"', "VXVY"),
    "regular": grid(
        "", item([0, 0]) + item([0.5, 0.25]), 'TopologyType="2DCoRectMesh" Dimensions="3 5"', "ORIGIN_DXDY"
    ),
    "in time": collection("Temporal", grid(), grid(points=item(2 * X))),
    "in pieces": collection(
        "Spatial", grid(item(CELLS[:2])), grid(item([[0, 1, 3], [1, 2, 3]]), item(X[[2, 3, 0, 4]]))
    ),
}


def written(folder, body):
    (folder / "grid.xml").write_text(grid())
    (folder / "x.bin").write_bytes(b"head" + X.astype(">f8").tobytes())
    (folder / "x.gz").write_bytes(gzip.compress((folder / "x.bin").read_bytes()))
    with h5py.File(folder / "data.h5", "w") as file:
        file["padded"] = np.pad(X, [(2, 0), (0, 1)], constant_values=7)
    head = '<?xml version="1.0"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" []><Xdmf xmlns:xi="http://www.w3.org/2001/XInclude">'
    (folder / "square.xdmf").write_text(f"{head}<Domain>{body}</Domain></Xdmf>")
    return folder / "square.xdmf"


@pytest.mark.parametrize("way", WAYS)
def test_the_unit_square(tmp_path, way):
    with warnings.catch_warnings(action="error"):
        domain = ls.read_mesh(written(tmp_path, WAYS[way]))
    x, y = ufl.SpatialCoordinate(domain)
    assert [integral(x * y**2 * ufl.dx), integral(1 * ufl.ds(domain))] == pytest.approx([1 / 6, 4])


@pytest.mark.parametrize(
    "points, message",
    [
        ('<DataItem Reference="/Xdmf/Nothing"/>', "not in the file"),
        ('<DataItem Reference="//Geometry/DataItem"/>', "circle"),
        (f'<DataItem ItemType="Function" Function="SIN($0)">{item(X)}</DataItem>', "not supported"),
        ('<DataItem Dimensions="6 2">0 0 1 0 1 1 0 1 .5 .5</DataItem>', "only 10 numbers"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, points, message):
    with pytest.raises(ls.MeshError, match=message):
        ls.read_mesh(written(tmp_path, grid(points=points)))
