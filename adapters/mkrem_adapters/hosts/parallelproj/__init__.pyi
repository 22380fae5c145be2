from .functions import adopt_prior as adopt_prior
from .functions import as_function as as_function
from .projectors import as_operator as as_operator
from .projectors import as_projector as as_projector
from .projectors import layout_projector as layout_projector
