"""`mkrem reconstruct FOLDER`: the pieces of an export fill the options that the user left open."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from mkrem_adapters.formats.siemens.export import Kind, Piece, find_pieces, without_extracted
from mkrem_adapters.options.reconstruct import ReconstructOptions
from mkrem_plugin.errors import InputError

log = logging.getLogger(__name__)

_MOST_LISTED = 12


def with_found_pieces(options: ReconstructOptions) -> ReconstructOptions:
    """The options as if each piece had been named. Those without a folder for their scan are returned as they are."""
    if not (folder := next((path for path in options.prompts if path.is_dir()), None)):
        return options
    if len(options.prompts) > 1:
        raise InputError(f"{folder}: a folder must be the only scan. Give it alone, or name the files in it.")
    pieces = without_extracted(find_pieces(folder))

    def of(kind: Kind) -> list[Piece]:
        named = {
            path.resolve()
            for path in (options.mu_map, options.like, *options.guide, *options.hardware_mu_map)
            if path
        }
        return [
            piece
            for piece in pieces
            if piece.kind == kind and (piece.series or piece.path.resolve() not in named)
        ]

    def the_one(candidates: Sequence[Piece], remedy: str) -> Piece | None:
        if len(candidates) > 1:
            listed = "".join(f"\n  {piece}" for piece in candidates[:_MOST_LISTED])
            raise InputError(
                f"{folder}: it holds {len(candidates)} of a kind ({candidates[0].kind}). {remedy}:{listed}"
            )
        return next(iter(candidates), None)

    for piece in of(Kind.DAMAGED):
        raise InputError(f"{piece.path}: {piece.note} Or remove it from the folder.")
    scan = the_one(
        of(Kind.LIST_MODE) or of(Kind.SINOGRAM), "Name the prompts in its place, with --norm and --mu-map"
    )
    if scan is None:
        raise InputError(
            f"{folder}: it holds neither list mode nor a sinogram. `mkrem info` lists what it holds."
        )
    found: dict[str, Any] = {"prompts": (scan.path,)}
    taken = [scan]
    has_factors = bool(options.multiplicative or options.normalisation)  # they may hold attenuation too
    if not (options.norm or has_factors) and (norm := the_one(of(Kind.NORM), "Choose one with --norm")):
        found["norm"] = norm.path
        taken.append(norm)
    needs_maps = options.attenuation and not has_factors
    choice = "Choose one with --mu-map, and a DICOM series with --mu-series"
    if needs_maps and not options.mu_map and (mu := the_one(of(Kind.MU_MAP), choice)):
        found |= {"mu_map": mu.path, "mu_series": mu.series}
        taken.append(mu)
    # One map may be the sum of others, and the scanner's own set holds every coil, used or not.
    choice = "Give each that belongs to the scan with --hardware-mu-map"
    if needs_maps and not options.hardware_mu_map and (hardware := the_one(of(Kind.HARDWARE), choice)):
        found["hardware_mu_map"] = (hardware.path,)
        taken.append(hardware)
    for piece in taken:
        log.info("Found the %s: %s", piece.kind, piece)
    return replace(options, **found)
