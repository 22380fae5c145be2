"""One projector from several lists of events that differ in their timing."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from mkrem_plugin.arrays import Array, Shape, as_float32
from mkrem_plugin.projectors import Subset


class Joined:
    """The events of all `parts`, one list after another. The parts are list-mode projectors on one grid."""

    is_list_mode = True

    def __init__(self, parts: Sequence[Any]) -> None:
        self.parts = list(parts)
        self._ends = np.cumsum([part.out_shape[0] for part in parts])
        self.in_shape: Shape = parts[0].in_shape
        self.out_shape: Shape = (int(self._ends[-1]),)
        self.voxel_size = parts[0].voxel_size

    def __call__(self, image: Any, /) -> Array:
        return np.concatenate([part(image) for part in self.parts])

    def adjoint(self, projections: Any, /) -> Any:
        shares = self._split(projections)
        return sum(part.adjoint(share) for part, share in zip(self.parts, shares, strict=True))

    def restricted(self, support: Array) -> "Joined":
        return Joined([part.restricted(support) for part in self.parts])

    def subsets(self, count: int) -> list[Subset]:
        """A part with fewer events than there are subsets is missing from the later ones."""
        divided = [part.subsets(count) for part in self.parts]
        shares = [
            {index: subsets[number] for index, subsets in enumerate(divided) if number < len(subsets)}
            for number in range(max(map(len, divided)))
        ]
        return [
            Subset(Joined([subset.projector for subset in share.values()]), partial(self._select, share))
            for share in shares
        ]

    def _select(self, share: dict[int, Subset], data: Any) -> Array:
        pieces = self._split(data)
        return np.concatenate([subset.select(pieces[index]) for index, subset in share.items()])

    def _split(self, data: Any) -> list[Array]:
        return np.split(as_float32(data, "the events' values", self.out_shape), self._ends[:-1])
