"""A rigid move: a rotation about a centre, and then a translation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from mkrem_plugin.arrays import Array
from mkrem_plugin.errors import InputError

Vector = tuple[float, float, float]

_RIGID_WITHIN = 1e-4  # a matrix that was stored as text or float32 is no more exact


@dataclass(frozen=True, init=False)
class RigidMove:
    """Takes the point `p` to `R (p - centre) + centre + translation`, in whatever frame the points are given.

    Attributes:
        rotation: The axis of `R` times its angle in degrees, right-handed. For small angles these are the
            turns about x, y and z.
        translation: How far the centre moves, in mm.
        centre: What the rotation turns about, in mm.

    Examples:
        >>> from mkrem_plugin import RigidMove
        >>> nod = RigidMove(rotation=(0, 0, 90), translation=(0, 0, 5), centre=(10, 0, 0))
        >>> nod([11, 0, 0]).round(6).tolist()
        [10.0, 1.0, 5.0]
    """

    rotation: Vector
    translation: Vector
    centre: Vector

    def __init__(
        self,
        rotation: Sequence[float] | Array = (0, 0, 0),
        translation: Sequence[float] | Array = (0, 0, 0),
        centre: Sequence[float] | Array = (0, 0, 0),
    ) -> None:
        for name, given in (("rotation", rotation), ("translation", translation), ("centre", centre)):
            values = np.asarray(given, dtype=float)
            if values.shape != (3,) or not np.isfinite(values).all():
                raise InputError(f"a rigid move's {name} must be 3 finite numbers, not {given}")
            object.__setattr__(self, name, tuple(values.tolist()))

    @classmethod
    def from_matrix(
        cls, matrix: Sequence[Sequence[float]] | Array, centre: Sequence[float] | Array = (0, 0, 0)
    ) -> "RigidMove":
        """The move of a 4x4 matrix, described about `centre`. One that scales, shears or mirrors is refused."""
        matrix = np.asarray(matrix, dtype=float)
        if matrix.shape != (4, 4) or not np.isfinite(matrix).all():
            raise InputError("a rigid move's matrix must be 4x4 and finite")
        turn = matrix[:3, :3]
        faults = np.append(turn @ turn.T - np.eye(3), matrix[3] - (0, 0, 0, 1))
        if np.abs(faults).max() > _RIGID_WITHIN or np.linalg.det(turn) < 0:
            raise InputError("the matrix scales, shears or mirrors, so it is no rigid move")
        translation = turn @ centre + matrix[:3, 3] - centre
        return cls(Rotation.from_matrix(turn).as_rotvec(degrees=True), translation, centre)

    @property
    def matrix(self) -> Array:
        """4x4, for the column `(x, y, z, 1)`."""
        matrix = np.eye(4)
        matrix[:3, :3] = Rotation.from_rotvec(self.rotation, degrees=True).as_matrix()
        matrix[:3, 3] = np.add(self.centre, self.translation) - matrix[:3, :3] @ self.centre
        return matrix

    @property
    def angle(self) -> float:
        """In degrees."""
        return float(np.linalg.norm(self.rotation))

    @property
    def shift(self) -> float:
        """How far the centre moves, in mm."""
        return float(np.linalg.norm(self.translation))

    def __call__(self, points: Sequence[float] | Array, /) -> Array:
        """Where points of shape `[..., 3]` go."""
        matrix = self.matrix
        return np.asarray(np.asarray(points) @ matrix[:3, :3].T + matrix[:3, 3])

    def __matmul__(self, first: "RigidMove") -> "RigidMove":
        """`first`, and then this move. The result is described about the centre of `first`."""
        return RigidMove.from_matrix(self.matrix @ first.matrix, first.centre)

    def inverse(self) -> "RigidMove":
        """The move back, about the same centre."""
        return RigidMove.from_matrix(np.linalg.inv(self.matrix), self.centre)

    def mean_displacement(self, points: Array) -> float:
        """How far points of shape `[..., 3]` move on average, in mm."""
        return float(np.linalg.norm(self(points) - points, axis=-1).mean())
