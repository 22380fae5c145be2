from .images import as_image_data as as_image_data
from .images import as_volume as as_volume
from .models import as_projector as as_projector
from .operators import as_operator as as_operator
from .priors import as_prior as as_prior
from .reconstructor import MKREMReconstructor as MKREMReconstructor
