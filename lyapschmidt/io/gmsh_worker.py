"""A script that reads one file with gmsh and writes its cells as arrays.

It runs in a process of its own because gmsh has global state that may be the user's, crashes on some damaged files,
and cannot parse again after a syntax error.
"""

import sys
from typing import Any

import numpy as np

_SHAPES = {
    "Line": "interval",
    "Triangle": "triangle",
    "Quadrilateral": "quadrilateral",
    "Tetrahedron": "tetrahedron",
    "Hexahedron": "hexahedron",
    "Prism": "prism",
    "Pyramid": "pyramid",
}


def _extract(gmsh: Any, path: str) -> dict[str, Any]:
    model = gmsh.model
    gmsh.merge(path)
    script = path.lower().endswith(".geo")
    if script and model.getDimension() > 0 and not len(model.mesh.getElementTypes(model.getDimension())):
        model.mesh.generate(model.getDimension())
    dim = max((d for d in (1, 2, 3) if len(model.mesh.getElementTypes(d))), default=0)
    entities = [tag for _, tag in model.getEntities(dim)] if dim else []
    taken = [tag for tag in entities if len(model.mesh.getElementTypes(dim, tag))]
    if script and model.getPhysicalGroups(dim) and not gmsh.option.getNumber("Mesh.SaveAll"):
        taken = [tag for tag in taken if len(model.getPhysicalGroupsForEntity(dim, tag))]  # as gmsh would save it
    numbers, x, _ = model.mesh.getNodes(returnParametricCoord=False)
    order = np.argsort(numbers)
    numbers, found = numbers[order], dict[int, list[Any]]()
    for tag in taken:
        for kind, _, nodes in zip(*model.mesh.getElements(dim, tag)):
            found.setdefault(kind, []).append(np.searchsorted(numbers, nodes))
    arrays = {"x": x.reshape(-1, 3)[order], "left_out": len(entities) - len(taken), "model_dim": model.getDimension()}
    shapes = []
    for index, (kind, parts) in enumerate(found.items()):
        name, _, _, count, reference, _ = model.mesh.getElementProperties(kind)
        shapes.append(_SHAPES[name.split()[0]])
        arrays[f"reference{index}"] = reference.reshape(count, dim)
        arrays[f"nodes{index}"] = np.concatenate(parts).reshape(-1, count)
    return {**arrays, "shapes": np.array(shapes, dtype=str)}


def main(path: str, output: str) -> None:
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
            result = _extract(gmsh, path)
        except Exception as error:
            result = {"error": str(error)}
        if errors := [line.removeprefix("Error: ") for line in gmsh.logger.get() if line.startswith("Error")]:
            result = {"error": errors[0]}
    np.savez(output, **result)


if __name__ == "__main__":
    main(*sys.argv[1:])
