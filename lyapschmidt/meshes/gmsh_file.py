"""Reading gmsh's .msh and .geo files."""

import codecs
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..support.arrays import Array
from ..support.errors import LyapschmidtError, MeshError, printable
from ..support.signals import run_child
from .cells import Block
from .groups import Entities, Group, PhysicalGroup
from .scripts import Constants, runnable

NO_CELLS = "the file has no cells. In gmsh, mesh the geometry (gmsh -2 or gmsh -3) before saving"


def _checked_contents(path: Path) -> bytes:
    """The bytes of a .msh file, checked to be a complete mesh, since gmsh would run anything else as a script."""
    data = path.read_bytes().removeprefix(codecs.BOM_UTF8).lstrip()
    if not data:
        raise MeshError("the file is empty. Save the mesh from gmsh again")
    if data.startswith(b"version https://git-lfs"):
        raise MeshError("this is a Git LFS pointer, not a mesh. Fetch the mesh with git lfs pull")
    if not re.match(rb"\$(MeshFormat|NOD|Comments)[ \t]*\r?\n", data):
        raise MeshError(
            "this is not a gmsh mesh: it lacks the $MeshFormat header. If it is a geometry script that you trust, "
            "name it .geo. If an editor has saved it as UTF-16, save it as UTF-8. Otherwise export it from gmsh as .msh"
        )
    if not re.search(rb"\$(End\w+|ENDELM)\s*\Z", data[-10_000:]):
        raise MeshError("the file is truncated: it ends in the middle of a section. Copy or save it again")
    if b"$EndElements" not in data and b"$ENDELM" not in data:
        raise MeshError(f"{NO_CELLS}. If it was meshed, it is truncated")
    return data


def _reference(shape: str, points: Array) -> Array:
    """Map points from gmsh's reference cell to Basix's."""
    points = points.copy()
    if shape in ("interval", "quadrilateral", "hexahedron"):
        points = (points + 1) / 2
    elif shape == "prism":
        points[:, 2] = (points[:, 2] + 1) / 2
    elif shape == "pyramid":
        points[:, :2] = (points[:, :2] + 1 - points[:, 2:]) / 2
    return points


def _run_worker(path: Path, with_groups: bool, constants: Constants = None) -> dict[str, Array]:
    """Read the file with `gmsh_worker.py` in a child process, and return the arrays that it writes."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "cells.npz")
        if path.suffix.lower() == ".msh":
            source = Path(folder, "mesh.msh")  # alone, since gmsh runs a NAME.msh.opt that lies beside a mesh
            source.write_bytes(_checked_contents(path))
        else:
            source = runnable(path.absolute(), Path(folder, "script"), constants)
        worker = [sys.executable, "-P", str(Path(__file__).with_name("gmsh_worker.py")), str(source), str(output)]
        status, errors = run_child(worker + ["groups"] * with_groups, folder)
        if status and "OSError" in errors:
            raise OSError(errors.strip().splitlines()[-1])
        if status:
            raise MeshError("gmsh stopped while reading it: the file is damaged, or too large for the memory")
        if not output.exists():
            raise MeshError("gmsh stopped while reading it: the script calls Exit. Remove that")
        with np.load(output) as archive:
            result = dict(archive)
    if "error" in result:
        result["error"] = np.array(str(result["error"]).replace(str(source), printable(path.name)))
    return result


def _groups(result: dict[str, Array]) -> list[Group]:
    groups = []
    for index, (key, name) in enumerate(zip(result.get("group_keys", ()), result.get("group_names", ()))):
        entities = [Entities(nodes, result["x"]) for key, nodes in result.items() if key.startswith(f"group{index}_")]
        groups.append(Group(PhysicalGroup(*key.tolist()), str(name), entities))
    return groups


def _blocks(result: dict[str, Array], prefix: str = "") -> list[Block]:
    blocks = []
    for i, shape in enumerate(result.get(f"{prefix}shapes", ())):
        reference, nodes = _reference(shape, result[f"{prefix}reference{i}"]), result[f"{prefix}nodes{i}"]
        blocks.append(Block(str(shape), reference, nodes, result[f"{prefix}x"]))
    return blocks


def read_gmsh(
    path: Path, with_groups: bool, constants: Constants = None
) -> tuple[list[Block], list[Group], list[str], list[Block]]:
    """Read a .msh or .geo file.

    Returns the cells of the highest dimension, the physical groups if `with_groups` is set, and warnings for the user.
    The last item has the same cells at a high order, if the file is a script with a curved model.
    """
    try:
        result = _run_worker(path, with_groups, constants)
    except OSError as error:
        raise LyapschmidtError(
            f"reading {path} needs room in the temporary folder ({error}). Make room, or set TMPDIR to another"
        ) from error
    if "unavailable" in result:
        raise LyapschmidtError(
            f"gmsh could not be loaded ({result['unavailable']}). It needs pip install gmsh and, on Debian or Ubuntu, "
            "apt-get install libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 "
            "libxinerama1 libx11-6 libgomp1"
        )
    if doubled := str(result.get("doubled", "")):
        raise MeshError(f"{doubled}. Remove that curve and one of its points, and use the other point in its place")
    if "error" in result:
        remedy = "Mend the script" if path.suffix.lower() == ".geo" else "Open it in gmsh, mend it and save it again"
        if "Could not create line" in str(result["error"]):
            remedy = "Its two ends may be at one place: remove the line and one of its points"
        raise MeshError(f"gmsh could not read it: {result['error']}. {remedy}")
    blocks = _blocks(result)
    kinds = "point", "curve", "surface", "volume"
    notes = []
    if blocks and result["left_out"]:
        notes.append(
            f"{result['left_out']} {kinds[blocks[0].dim]}(s) of the model have no cells here and are not part of the "
            "domain. gmsh keeps only what is in a physical group."
        )
    if blocks and result["model_dim"] > blocks[0].dim:
        notes.append(
            f"the model has a {kinds[result['model_dim']]}, but the file has only {kinds[blocks[0].dim]} cells, "
            "which are taken as the domain."
        )
    return blocks, _groups(result), notes, _blocks(result, "true_")
