"""Run the demos, and keep a picture of each for the gallery: in this folder, or in the one that is given.

./run python docs/gallery/draw.py [FOLDER]
"""

import contextlib
import functools
import io
import json
import runpy
import sys
import tempfile
from pathlib import Path
from unittest import mock

from PIL import Image

HERE = Path(__file__).resolve().parent
DEMOS = HERE.parent.parent / "demos"

#: For each demo, the picture that it leaves in results/.
PICTURES = {
    "from_drawing_to_figure": "ignition.png",
    "dolph_hammerstein": "dolph-hammerstein.png",
    "ambrosetti_prodi": "ambrosetti-prodi.png",
    "non_convex": "non-convex.png",
    "second_eigenvalue": "second-eigenvalue.png",
    "two_dimensional_fiber": "two-dimensional-fiber/fiber.png",
    "exactly_four": "exactly-four.png",
    "new_domain": "keyhole/solutions.png",
    "cube": "cube/solutions.png",
    "bratu": "bratu/diagram.png",
    "breuer_mckenna_plum": "breuer-mckenna-plum/solutions.png",
    "neuberger_swift": "neuberger-swift.png",
    "ignition_cusp": "ignition-cusp/diagram.png",
    "dumbbell": "dumbbell.png",
    "liquid_crystal": "liquid-crystal/solutions.png",
    "turing": "turing/diagram.png",
    "tubular_reactor": "tubular-reactor/diagram.png",
    "carrier": "carrier.png",
    "yamabe": "yamabe.png",
    "l_shape": "l-shape.png",
    "fiber_and_image": "fiber-and-image.png",
}
#: The pictures are kept at no more than this many pixels across, and with this many colours.
WIDTH, COLOURS = 1100, 256


def _run(path):
    if path.suffix == ".py":
        return runpy.run_path(str(path))
    names = {}
    for cell in json.loads(path.read_text(encoding="utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    return names


@functools.cache
def outcome(name):
    """The variables that a script or a notebook leaves, and the files that it writes to results/. It is run once."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(sys, "path", [str(DEMOS), *sys.path]),
    ):
        variables = _run(next(DEMOS.glob(f"{name}.*[by]")))
        files = filter(Path.is_file, Path("results").rglob("*"))
        return variables, {str(path.relative_to("results")): path.read_bytes() for path in files}


def main(folder=HERE):
    for name, picture in PICTURES.items():
        _, files = outcome(name)
        image = Image.open(io.BytesIO(files[picture])).convert("RGB")
        image.thumbnail((WIDTH, 2 * WIDTH), Image.Resampling.LANCZOS)
        image.quantize(COLOURS, Image.Quantize.MEDIANCUT).save(Path(folder, f"{name}.png"), optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
