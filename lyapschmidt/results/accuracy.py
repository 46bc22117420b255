"""The notes on how far a result holds for the PDE: the caveats on its mesh, its families, and its domain."""

from collections.abc import Iterator, Sequence

from ..accuracy.assessment import Assessment
from ..accuracy.resolution import polytope
from ..discrete.space import Space
from ..meshes.background import background_of
from ..nonlinear.roots import Root
from ..records.solutions import Solution

#: The most solutions that one note names, and the most notes on caveats that concern no single solution.
_MOST_NAMED, _MOST_DOUBTS = 8, 3

OVERSHOOTS = "passes an end of u_range by less than its error. It solves your equation, and is kept all the same"


def _named(numbers: Sequence[int]) -> str:
    """Return the subject of a sentence about these solutions, in the singular."""
    *first, last = [
        *map(str, numbers[:_MOST_NAMED]),
        *[f"{len(numbers) - _MOST_NAMED} more"] * (len(numbers) > _MOST_NAMED),
    ]
    return f"Each of the solutions {', '.join(first)} and {last}" if first else f"Solution {last}"


def _on_families(solutions: Sequence[Solution]) -> Iterator[str]:
    for family in dict.fromkeys(s.family for s in solutions if s.family):
        numbers = [number for number, s in enumerate(solutions, start=1) if s.family == family]
        yield (
            f"Solution {numbers[0]} stands for a family of dimension {solutions[numbers[0] - 1].orbit_dimension}, "
            f"which a rotation or a shift makes of it. The table has its Morse index across the family. The list holds "
            f"{len(numbers)} member{'s' * (len(numbers) > 1)} on this mesh."
        )


def _on_the_domain(space: Space) -> Iterator[str]:
    if shape := polytope(space):
        if background_of(space.V.mesh).true_shape:
            yield f"These solutions are for the {shape} that the cells cover. Their errors refer to the curved domain."
        else:
            yield (
                f"These solutions and their errors are for the {shape} that the cells cover. If that stands for a "
                "curved domain, give its .geo file, which refinement and the errors then follow."
            )


def notes_on_accuracy(
    space: Space,
    solutions: Sequence[Solution],
    roots: Sequence[Root],
    assessment: Assessment,
    refinement: tuple[float, str] | None,
) -> list[str]:
    """Return the notes for the listed solutions, whose roots are given in the same order. Collective.

    `refinement` has the tolerance, if there is one, and a note on why the refinement stopped short of it.
    """
    notes = list(_on_families(solutions))
    doubts = [assessment.estimates[id(root)].doubt if id(root) in assessment.estimates else None for root in roots]
    for doubt in dict.fromkeys(filter(None, doubts)):
        notes.append(f"{_named([number for number, own in enumerate(doubts, start=1) if own == doubt])} {doubt}.")
    notes += list(dict.fromkeys(doubt.text for doubt in assessment.doubts))[:_MOST_DOUBTS]
    if passing := [number for number, root in enumerate(roots, start=1) if id(root) in assessment.overshooting]:
        notes.append(f"{_named(passing)} {OVERSHOOTS}.")
    if assessment.obstacle:
        notes.append(assessment.obstacle)
    if refinement and refinement[1] and assessment.needs(refinement[0]):
        notes.append(refinement[1])
    return notes + list(_on_the_domain(space))
