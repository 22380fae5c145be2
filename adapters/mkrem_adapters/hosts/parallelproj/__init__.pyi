from .chains import as_projector as as_projector
from .functions import as_function as as_function
from .layouts import layout_projector as layout_projector
from .operators import as_operator as as_operator
