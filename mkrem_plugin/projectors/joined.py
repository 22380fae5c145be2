"""Several projectors of one image, as one."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from mkrem_plugin.arrays import Array, HostArray, Shape, like, to_numpy
from mkrem_plugin.projectors.protocol import Divisible, Projector, Restrictable, Subset
from mkrem_plugin.threads import is_thread_safe


class JoinedProjector:
    """Its output is the parts' outputs, flattened and laid end to end. `array_kind` is what the parts take."""

    def __init__(self, parts: Sequence[Projector], array_kind: HostArray | None = None) -> None:
        self._parts, self._array_kind = list(parts), array_kind
        self._ends = np.cumsum([0, *(math.prod(part.out_shape) for part in parts)]).tolist()
        self.in_shape: Shape = tuple(parts[0].in_shape)
        self.out_shape: Shape = (self._ends[-1],)
        self.voxel_size = getattr(parts[0], "voxel_size", None)
        self.is_list_mode = all(getattr(part, "is_list_mode", False) for part in parts)
        self.is_thread_safe = is_thread_safe(*parts)

    def __call__(self, image: Array, /) -> Array:
        image = like(image, self._array_kind)
        filled = (part for part in self._parts if math.prod(part.out_shape))
        return np.concatenate([np.zeros(0, np.float32), *(to_numpy(part(image)).ravel() for part in filled)])

    def adjoint(self, projections: Array, /) -> Array:
        image = np.zeros(self.in_shape, np.float32)
        for part, values in zip(self._parts, self._split(projections), strict=True):
            if values.size:
                image += to_numpy(part.adjoint(like(values, self._array_kind))).reshape(self.in_shape)
        return image

    def field_of_view(self) -> Array:
        seen = np.zeros(self.in_shape, bool)
        for part in self._parts:
            seen |= to_numpy(part.field_of_view()).astype(bool) if hasattr(part, "field_of_view") else True
        return seen

    def restricted(self, support: Array) -> "JoinedProjector":
        parts = [part.restricted(support) if isinstance(part, Restrictable) else part for part in self._parts]
        return JoinedProjector(parts, self._array_kind)

    def subsets(self, count: int) -> list[Subset]:
        """Each takes a subset of every part. If a part cannot be divided, there is only one."""
        divided = [part.subsets(count) for part in self._parts if isinstance(part, Divisible)]
        if len(divided) < len(self._parts):
            return [Subset(self, np.asarray)]
        subsets = []
        for index in range(max(map(len, divided))):
            chosen = {place: each[index] for place, each in enumerate(divided) if index < len(each)}
            projector = JoinedProjector([subset.projector for subset in chosen.values()], self._array_kind)
            subsets.append(Subset(projector, partial(self._select, chosen)))
        return subsets

    def _select(self, chosen: dict[int, Subset], data: Array) -> Array:
        pieces = self._split(data)
        return np.concatenate([np.ravel(subset.select(pieces[place])) for place, subset in chosen.items()])

    def _split(self, data: Array) -> list[Array]:
        spans = zip(self._parts, pairwise(self._ends), strict=True)
        return [np.asarray(data[first:last]).reshape(part.out_shape) for part, (first, last) in spans]
