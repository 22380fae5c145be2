"""The order of the sinograms of several time frames: by their headers' times, or else by the numbers in their names."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from mkrem_adapters.formats.sinograms import Sinogram

log = logging.getLogger(__name__)


def natural_key(path: Path) -> list[int | str]:
    """Sorts f2 before f10."""
    return [int(part) if odd % 2 else part for odd, part in enumerate(re.split(r"([0-9]{1,18})", str(path)))]


def in_numbered_order(paths: Sequence[Path]) -> list[Path]:
    """Undo a shell's alphabetical order, f1 f10 f2. Any other order was meant."""
    numbered, names = sorted(paths, key=natural_key), list(map(str, paths))
    is_alphabetical = names in (
        sorted(names),
        sorted(names, key=lambda name: re.sub(r"[\W_]", "", name.lower())),
    )
    if list(paths) == numbered or not is_alphabetical or not _are_numbered(paths):
        return list(paths)
    log.info("The files %s to %s are taken in the order of their numbers.", numbered[0], numbered[-1])
    return numbered


def order_in_time(sinograms: Sequence[Sinogram], prompts: Sequence[Sinogram] = ()) -> list[int]:
    """The indices that sort `sinograms`. Those without times stay paired with `prompts`, as they were named."""
    starts = [each.frame.start for each in sinograms if each.frame]
    if len(set(starts)) == len(sinograms):
        order = sorted(range(len(starts)), key=starts.__getitem__)
        if order != sorted(order):
            log.info(
                "%s and the files after it are taken in the order of their times.", sinograms[0].files[0]
            )
        return order
    names = [each.files[0] for each in sinograms]
    if len(prompts) == len(sinograms):
        order, own, theirs = (
            order_in_time(prompts),
            _numbers(names),
            _numbers([each.files[0] for each in prompts]),
        )
        is_numbered_alike = sorted(own) == sorted(theirs) and len(set(own)) == len(own)
        return [own.index(theirs[index]) for index in order] if is_numbered_alike else order
    if _are_numbered(names) and names != sorted(names, key=natural_key):
        log.warning(
            "%s and the files after it state no times, and are not in the order of their numbers. They are taken in "
            "the order given.",
            names[0],
        )
    return list(range(len(sinograms)))


def _are_numbered(paths: Sequence[Path]) -> bool:
    """Whether the names differ in nothing but numbers."""
    return len({tuple(natural_key(path)[::2]) for path in paths}) == 1


def _numbers(paths: Sequence[Path]) -> list[tuple[int | str, ...]]:
    """For each name, the numbers that tell it from the others."""
    if not _are_numbered(paths):
        return [()] * len(paths)
    varying = [column for column in zip(*map(natural_key, paths), strict=True) if len(set(column)) > 1]
    return [tuple(column[index] for column in varying) for index in range(len(paths))]
