"""Reading gmsh's .msh and .geo files."""

import codecs
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import LyapschmidtError, MeshError
from ..meshes.cells import Block

NO_CELLS = "the file has no cells. In gmsh, mesh the geometry (gmsh -2 or gmsh -3) before saving"

_LIBRARIES = (
    "libglu1-mesa libgl1 libxrender1 libxcursor1 libxfixes3 libxext6 libxft2 libfontconfig1 libxinerama1 "
    "libx11-6 libgomp1"
)


def _checked_contents(path: Path) -> bytes:
    """The file's bytes, if gmsh will take them for a whole mesh. It runs anything else as a script."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16", errors="replace").encode()
    data = data.removeprefix(codecs.BOM_UTF8).lstrip()
    if not data:
        raise MeshError("the file is empty. Save the mesh from gmsh again")
    if data.startswith(b"version https://git-lfs"):
        raise MeshError("this is a Git LFS pointer, not a mesh. Fetch the mesh with git lfs pull")
    if not re.match(rb"\$(MeshFormat|NOD|Comments)[ \t]*\r?\n", data):
        raise MeshError(
            "this is not a gmsh mesh: it lacks the $MeshFormat header. If it is a geometry script that you trust, "
            "name it .geo; if not, export the mesh from gmsh as .msh"
        )
    if not re.search(rb"\$(End\w+|ENDELM)\s*\Z", data[-10_000:]):
        raise MeshError("the file is truncated: it ends in the middle of a section. Copy or save it again")
    if b"$EndElements" not in data and b"$ENDELM" not in data:
        raise MeshError(f"{NO_CELLS}. If it was meshed, it is truncated")
    return data


def _whole_script(path: Path, folder: Path) -> Path:
    """The script, or a mended copy: gmsh silently skips a last statement that no line end follows."""
    data = path.read_bytes()
    if data.endswith(b"\n") and not data.startswith(codecs.BOM_UTF8):
        return path
    folder.mkdir()
    for neighbour in path.parent.iterdir():  # which the script may include
        if neighbour.name != path.name:
            (folder / neighbour.name).symlink_to(neighbour)
    (folder / path.name).write_bytes(data.removeprefix(codecs.BOM_UTF8) + b"\n")
    return folder / path.name


def _reference(shape: str, points: Array) -> Array:
    """From gmsh's reference cell to Basix's."""
    points = points.copy()
    if shape in ("interval", "quadrilateral", "hexahedron"):
        points = (points + 1) / 2
    elif shape == "prism":
        points[:, 2] = (points[:, 2] + 1) / 2
    elif shape == "pyramid":
        points[:, :2] = (points[:, :2] + 1 - points[:, 2:]) / 2
    return points


def read_gmsh(path: Path) -> tuple[list[Block], list[str]]:
    """The cells of the highest dimension, and what the user should know about them."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "cells.npz")
        if path.suffix.lower() == ".msh":
            source = Path(folder, "mesh.msh")  # alone, since gmsh runs a NAME.msh.opt that lies beside a mesh
            source.write_bytes(_checked_contents(path))
        else:
            source = _whole_script(path.absolute(), Path(folder, "script"))
        worker = [sys.executable, "-P", str(Path(__file__).with_name("gmsh_worker.py")), str(source), str(output)]
        run = subprocess.run(worker, stdin=subprocess.DEVNULL, capture_output=True, cwd=folder)
        if run.returncode or not output.exists():
            cause = "the file is damaged, or too large for the memory" if run.returncode else "the script calls Exit"
            raise MeshError(f"gmsh stopped while reading it: {cause}")
        with np.load(output) as archive:
            result = dict(archive)
    if "unavailable" in result:
        raise LyapschmidtError(
            f"gmsh could not be loaded ({result['unavailable']}). It needs pip install gmsh and, on Debian or Ubuntu, "
            f"apt-get install {_LIBRARIES}"
        )
    if "error" in result:
        reason = str(result["error"]).replace(str(source), path.name)
        raise MeshError(f"gmsh could not read it: {reason}. Open it in gmsh, mend it and save it again")
    blocks = [
        Block(str(shape), _reference(shape, result[f"reference{i}"]), result[f"nodes{i}"], result["x"])
        for i, shape in enumerate(result["shapes"])
    ]
    kinds, notes = ("point", "curve", "surface", "volume"), []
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
    return blocks, notes
