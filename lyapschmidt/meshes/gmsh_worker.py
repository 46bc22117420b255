"""A script that reads one file with gmsh and writes its cells as arrays.

It runs in a process of its own because gmsh has global state that may be the user's, crashes on some damaged files,
and cannot parse again after a syntax error.
"""

import contextlib
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

#: Points this close, as a share of the model's size, are at one place. It is gmsh's own default.
_COINCIDENT = 1e-8
_SHAPES = {
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
    "Prism": "prism",
    "Pyramid": "pyramid",
}


def _names_in_files(gmsh: ModuleType) -> dict[tuple[int, int], str]:
    """The groups' names in the .msh files that gmsh has read. It drops a name itself if an earlier group has it."""
    names = {}
    for line in gmsh.logger.get():
        if read := re.fullmatch(r"(?is)Info: Reading '(.*\.msh)'\.\.\.", line):
            section = Path(read[1]).read_bytes().partition(b"$PhysicalNames")[2].partition(b"$EndPhysicalNames")[0]
            for dim, tag, name in re.findall(r'(\d)\s+(\d+)\s+"(.*)"', section.decode(errors="replace")):
                names[int(dim), int(tag)] = name
    return names


def _groups(gmsh: ModuleType, dim: int, numbers: np.ndarray) -> dict[str, Any]:
    """The corners of the elements in the physical groups of cells and of facets."""
    model, arrays = gmsh.model, dict[str, np.ndarray]()
    keys = [key for key in model.getPhysicalGroups() if dim - 1 <= key[0] <= dim]
    for index, key in enumerate(keys):
        by_count = dict[int, list[np.ndarray]]()
        for entity in model.getEntitiesForPhysicalGroup(*key):
            for kind, _, nodes in zip(*model.mesh.getElements(key[0], entity)):
                *_, count, _, corners = model.mesh.getElementProperties(kind)
                by_count.setdefault(corners, []).append(np.searchsorted(numbers, nodes).reshape(-1, count)[:, :corners])
        arrays |= {f"group{index}_{count}": np.concatenate(parts) for count, parts in by_count.items()}
    names = [model.getPhysicalName(*key) for key in keys]
    if not all(names):
        in_files = _names_in_files(gmsh)
        names = [name or in_files.get(key, "") for name, key in zip(names, keys)]
    return {**arrays, "group_keys": np.array(keys, dtype=int).reshape(-1, 2), "group_names": np.array(names, dtype=str)}


def _extract(gmsh: ModuleType, path: str, with_groups: bool) -> dict[str, Any]:
    model = gmsh.model
    gmsh.merge(path)
    script = path.lower().endswith(".geo")
    if script and model.getDimension() > 0 and not len(model.mesh.getElementTypes(model.getDimension())):
        model.mesh.generate(model.getDimension())
    dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    partitioned = {model.getParent(*entity) for entity in model.getEntities(dim)}  # whose pieces hold their cells
    entities = [tag for _, tag in model.getEntities(dim) if dim and (dim, tag) not in partitioned]
    taken = [tag for tag in entities if len(model.mesh.getElementTypes(dim, tag))]
    if script and model.getPhysicalGroups(dim) and not gmsh.option.getNumber("Mesh.SaveAll"):
        taken = [tag for tag in taken if len(model.getPhysicalGroupsForEntity(dim, tag))]  # as gmsh would save it
    numbers, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    numbers, found = numbers[order], dict[int, list[Any]]()
    for tag in taken:
        for kind, _, nodes in zip(*model.mesh.getElements(dim, tag)):
            found.setdefault(kind, []).append(np.searchsorted(numbers, nodes))
    if script:  # gmsh applies this when it saves, and not to the nodes in memory
        x = x * gmsh.option.getNumber("Mesh.ScalingFactor")
    arrays = {"x": x.reshape(-1, 3)[order], "left_out": len(entities) - len(taken), "model_dim": model.getDimension()}
    shapes = []
    for index, (kind, parts) in enumerate(found.items()):
        name, _, _, count, reference, _ = model.mesh.getElementProperties(kind)
        shapes.append(_SHAPES[name.split()[0]])
        arrays[f"reference{index}"] = reference.reshape(count, dim)
        arrays[f"nodes{index}"] = np.concatenate(parts).reshape(-1, count)
    arrays |= _groups(gmsh, dim, numbers) if with_groups else {}
    return {**arrays, "shapes": np.array(shapes, dtype=str)}


def _doubled_point(gmsh: ModuleType) -> str:
    """Words for a curve whose two ends are different points at one place, if there is one."""
    model = gmsh.model
    with contextlib.suppress(Exception):
        size = np.ptp(np.reshape(model.getBoundingBox(-1, -1), (2, 3)), axis=0).max()
        for _, curve in model.getEntities(1):
            if model.getType(1, curve).startswith(("Discrete", "Partition")):  # from a merged mesh, with no shape
                continue
            ends = list(dict.fromkeys(model.getAdjacencies(1, curve)[1]))
            (first,), (last,) = model.getParametrizationBounds(1, curve)
            along = np.linspace(first, last, 5)
            if (
                len(ends) == 2
                and np.ptp(model.getValue(1, curve, along).reshape(-1, 3), axis=0).max() <= _COINCIDENT * size
            ):
                return f"the points {ends[0]} and {ends[1]} coincide, so the curve {curve} between them has no length"
    return ""


def main(path: str, output: str, *flags: str) -> None:
    """Write the cells, or the reason why there are none."""
    result: dict[str, Any]
    try:
        import gmsh
    except (ImportError, OSError) as error:
        result = {"unavailable": str(error)}
    else:
        gmsh.initialize(readConfigFiles=False)
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.logger.start()
        try:
            result = _extract(gmsh, path, "groups" in flags)
        except Exception as error:
            result = {"error": str(error)}
        if errors := [line.removeprefix("Error: ") for line in gmsh.logger.get() if line.startswith("Error")]:
            result = {"error": errors[0]}
        if "error" in result or path.lower().endswith(".geo"):
            result["doubled"] = _doubled_point(gmsh)
    np.savez(output, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])
