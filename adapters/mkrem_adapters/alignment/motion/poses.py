"""From images of consecutive pieces of a scan to the poses that the head took."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from mkrem_adapters.alignment.motion.registration import Fit, Head, pulled_back, register
from mkrem_plugin.arrays import Array
from mkrem_plugin.geometry.rigid import RigidMove
from mkrem_plugin.masks import bounding_box

LEAST_EVIDENCE = 40.0  # a chi-square with 6 degrees of freedom
_MARGIN = 3  # voxels around the head
_LEAST_DISTANCE = 0.5  # mm; correcting less would blur as much as it sharpens


@dataclass(frozen=True, eq=False)
class Piece:
    """From `start` on. An image is in proportion to its counts, so those of several pieces add up."""

    start: float
    head: Head

    def __add__(self, later: "Piece") -> "Piece":
        return replace(self, head=replace(self.head, image=self.head.image + later.head.image))


def find_poses(pieces: Sequence[Piece]) -> tuple[list[Piece], list[RigidMove]]:
    """The pieces that lie apart, and the move from the first to each.

    Neighbours that show no clear move are joined, the least clear first. So a piece that is too noisy to register
    joins a neighbour, and a slow drift shows once enough of it has gathered on either side.
    """
    whole = replace(pieces[0].head, image=np.asarray(sum(piece.head.image for piece in pieces)))
    box = bounding_box(whole.inside, _MARGIN)
    pieces = [replace(piece, head=piece.head.cropped(box)) for piece in pieces]
    fits = [register(one.head, other.head) for one, other in pairwise(pieces)]
    while fits and _clarity(fits[at := min(range(len(fits)), key=lambda n: _clarity(fits[n]))]) < 1:
        pieces[at : at + 2] = [pieces[at] + pieces[at + 1]]
        del fits[at]
        for near in range(max(at - 1, 0), min(at + 1, len(fits))):
            fits[near] = register(pieces[near].head, pieces[near + 1].head)
    moves = list(accumulate(fits, lambda move, fit: fit.move @ move, initial=RigidMove()))
    return pieces, _refined(pieces, moves) if len(pieces) > 2 else moves


def aligned_sum(heads: Sequence[Head], moves: Sequence[RigidMove]) -> Head:
    """All images together, in the reference pose."""
    return replace(heads[0], image=np.asarray(sum(map(_aligned, heads, moves))))


def _clarity(fit: Fit) -> float:
    return min(fit.evidence / LEAST_EVIDENCE, (fit.distance / _LEAST_DISTANCE) ** 2)


def _refined(pieces: Sequence[Piece], moves: list[RigidMove]) -> list[RigidMove]:
    """Each piece against the sum of the others, so that the errors of the steps do not add up."""
    heads = [piece.head for piece in pieces]
    total = aligned_sum(heads, moves).image
    for number, head in enumerate(heads):
        others = total - _aligned(head, moves[number])
        moves[number] = register(replace(head, image=others), head, moves[number]).move
        total = others + _aligned(head, moves[number])
    return [RigidMove(), *(move @ moves[0].inverse() for move in moves[1:])]


def _aligned(head: Head, move: RigidMove) -> Array:
    return pulled_back(head.image, head.grid, move)
