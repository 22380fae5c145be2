"""The projector that `--projector` names."""

from typing import Any

from mkrem_plugin.geometry import ImageGrid, SinogramLayout


def make_projector(name: str, layout: SinogramLayout, grid: ImageGrid, fwhm: tuple[float, ...] = ()) -> Any:
    """Cheap to make: the work starts with its first use."""
    if name == "parallelproj":
        from mkrem_adapters.hosts.parallelproj import layout_projector

        return layout_projector(layout, grid, fwhm=widths(fwhm) or 0.0)
    from mkrem_plugin.projectors import SinogramProjector

    return SinogramProjector(layout, grid, fwhm=widths(fwhm) or 0.0)


def widths(lengths: tuple[float, ...]) -> float | tuple[float, ...] | None:
    """An option of one length or three, as the plugin takes it."""
    return lengths[0] if len(lengths) == 1 else lengths or None
