from .algorithm import MKREM as MKREM
from .priors import as_prior as as_prior
from .projectors import as_projector as as_projector
from .system_matrices import as_system_matrix as as_system_matrix
from .system_matrices import with_kernel as with_kernel
from .transforms import as_transform as as_transform
