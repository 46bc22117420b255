"""Which of an XDMF file's cell attributes are tags. The others are fields, such as a material's conductivity."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array
from .xdmf_data import Element, data, resolved, setting

#: Legacy DOLFIN gives an entity that has no tag the largest unsigned number, of 32 or of 64 bits.
_UNTAGGED = 2**32 - 1, 2**64 - 1


class Attribute(NamedTuple):
    """Whole numbers on the cells of one grid."""

    grid: Element
    name: str
    values: Array
    tagged: Array
    """Whether each cell has a tag."""
    likelihood: tuple[bool, bool]
    """Whether it is named as tags are, and whether it is stored as integers. Only the likeliest are taken for tags."""


def _grids(parent: Element, in_series: bool = False) -> Iterator[tuple[Element, bool]]:
    """All the grids, each with whether it is a step in time. A series counts by its first step."""
    series = setting(parent, "CollectionType") == "temporal"
    children = list(parent.iterchildren("Domain", "Grid"))
    for child in children[:1] if series else children:
        yield child, in_series or series
        yield from _grids(child, in_series or series)


def whole_number_attributes(root: Element, folder: Path) -> Iterator[Attribute]:
    """Those that may be tags. Real numbers in a series in time never are: that is how DOLFINx writes a Function."""
    for grid, in_series in _grids(root):
        for attribute in map(resolved, grid.findall("Attribute")):
            name, item = setting(attribute, "Name"), attribute.find("DataItem")
            if setting(attribute, "Center") != "cell" or item is None or "geometrical" in name:
                continue
            declared = setting(resolved(item), "NumberType", "DataType")
            if setting(attribute, "AttributeType", default="scalar") != "scalar" or (
                in_series and "int" not in declared
            ):
                continue
            values = data(item, folder).ravel()
            if np.isfinite(values).all() and (values == np.round(values)).all():
                tagged = ~np.isin(values.astype(float), np.array(_UNTAGGED, dtype=float))
                named = re.search("physical|tag(?!e)|marker", name)
                likelihood = bool(named), values.dtype.kind in "iu" or "int" in declared
                yield Attribute(grid, name, np.where(tagged, values, 0).astype(int), tagged, likelihood)
