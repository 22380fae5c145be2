from .models import as_image_data as as_image_data
from .models import as_projector as as_projector
from .models import as_volume as as_volume
from .priors import as_operator as as_operator
from .priors import as_prior as as_prior
from .reconstructor import MKREMReconstructor as MKREMReconstructor
