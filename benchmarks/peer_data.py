"""A problem file as plain data, for the peer, which cannot import lyapschmidt."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh

from lyapschmidt.discrete.boundary import facets_with_a_condition
from lyapschmidt.discrete.operator import AXES, Operator
from lyapschmidt.formulas.parser import parse
from lyapschmidt.meshes.facets import boundary_facets, sides
from lyapschmidt.problems.domain import domain_of
from lyapschmidt.problems.file import REST
from lyapschmidt.problems.names import Names
from lyapschmidt.problems.problem import read_file
from lyapschmidt.support.compat import cell_nodes


def steps(formula):
    return [(token.kind, token.text, count) for token, count in formula.steps]


def parameter(file, domain, name):
    """A number, a formula, or the cells and the formula of each region, with those of the rest first."""
    given = file.parameters[name]
    if not isinstance(given, dict):
        return file.numbers.get(name, steps(given))
    regions = sorted(given, key=lambda region: region != REST)
    return {"regions": [([] if r == REST else domain.cells(r).tolist(), steps(given[r])) for r in regions]}


def parts(file, domain):
    """Each part of the boundary: its facets, the kind of its condition, and that condition's data."""
    (unknown,) = file.unknowns
    given = {name: (z.kind, z.formulas) for name, z in unknown.conditions.items()}
    facets = {name: domain.facets(name) for name in given if name != REST}
    V = fem.functionspace(domain.mesh, ("Lagrange", 1))
    operator = Operator.checked(V, None, None, Names(file, domain).weight, file.periodic)
    rest = facets_with_a_condition(domain.mesh, operator.weight, operator.periodic)
    facets[REST] = np.setdiff1d(rest, np.concatenate([rest[:0], *facets.values()]))
    conditions = {REST: ("dirichlet", [unknown.formulas.get("boundary", parse("0"))]), **given}
    result = {name: (facets[name], kind, list(map(steps, formulas))) for name, (kind, formulas) in conditions.items()}
    for axis in map(AXES.index, file.periodic):
        low, high = sides(domain.mesh, boundary_facets(domain.mesh.topology), axis)
        offset = np.ptp(domain.mesh.geometry.x, axis=0) * (np.arange(3) == axis)
        result[f"low{axis}"] = low, "periodic", [f"high{axis}", offset[: domain.mesh.geometry.dim].tolist()]
        result[f"high{axis}"] = high, "joined", []
    return {name: part for name, part in result.items() if len(part[0])}


def described(path):
    file = read_file(path, {}, MPI.COMM_SELF)
    domain = domain_of(file, MPI.COMM_SELF)
    dim, (unknown,) = domain.mesh.topology.dim, file.unknowns
    domain.mesh.topology.create_connectivity(dim - 1, dim)
    return {
        "x": domain.mesh.geometry.x[:, : domain.mesh.geometry.dim].tolist(),
        "cells": cell_nodes(domain.mesh).tolist(),
        "parts": {
            name: (mesh.entities_to_geometry(domain.mesh, dim - 1, facets.astype(np.int32)).tolist(), *condition)
            for name, (facets, *condition) in parts(file, domain).items()
        },
        "parameters": {name: parameter(file, domain, name) for name in file.parameters},
        "formulas": {key: steps(formula) for key, formula in unknown.formulas.items()},
        "tensor": unknown.tensor and [list(map(steps, row)) for row in unknown.tensor],
        "u_range": unknown.u_range,
    }
