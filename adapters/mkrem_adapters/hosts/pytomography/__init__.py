"""PyTomography. Its system matrices go straight into our `MKREM` and `reconstruct`, which call `as_projector`."""

from typing import TYPE_CHECKING

from mkrem_plugin.lazy import lazy_attributes

if TYPE_CHECKING:
    from mkrem_adapters.hosts.pytomography.algorithm import MKREM
    from mkrem_adapters.hosts.pytomography.priors import as_prior
    from mkrem_adapters.hosts.pytomography.projectors import as_projector
    from mkrem_adapters.hosts.pytomography.system_matrices import as_system_matrix, with_kernel
    from mkrem_adapters.hosts.pytomography.transforms import as_transform

__all__ = ["MKREM", "as_prior", "as_projector", "as_system_matrix", "as_transform", "with_kernel"]

__getattr__ = lazy_attributes(
    __name__,
    {
        "algorithm": ["MKREM"],
        "priors": ["as_prior"],
        "projectors": ["as_projector"],
        "system_matrices": ["as_system_matrix", "with_kernel"],
        "transforms": ["as_transform"],
    },
)
