"""parallelproj 1 and 2. Their projectors go straight into `MKREM` and `reconstruct`, which call `as_projector`."""

from typing import TYPE_CHECKING

from mkrem_plugin.lazy import lazy_attributes

if TYPE_CHECKING:
    from mkrem_adapters.hosts.parallelproj.chains import as_projector
    from mkrem_adapters.hosts.parallelproj.functions import as_function
    from mkrem_adapters.hosts.parallelproj.layouts import layout_projector
    from mkrem_adapters.hosts.parallelproj.operators import as_operator

__all__ = ["as_function", "as_operator", "as_projector", "layout_projector"]

__getattr__ = lazy_attributes(
    __name__,
    {
        "chains": ["as_projector"],
        "functions": ["as_function"],
        "layouts": ["layout_projector"],
        "operators": ["as_operator"],
    },
)
