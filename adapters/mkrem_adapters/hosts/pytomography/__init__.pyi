from .algorithm import MKREM as MKREM
from .algorithm import adopt_prior as adopt_prior
from .algorithm import as_prior as as_prior
from .projectors import as_projector as as_projector
from .projectors import as_system_matrix as as_system_matrix
from .projectors import as_transform as as_transform
from .projectors import with_kernel as with_kernel
