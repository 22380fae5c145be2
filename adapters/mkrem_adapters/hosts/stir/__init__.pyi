from .algorithm import MKREMReconstructor as MKREMReconstructor
from .algorithm import adopt_prior as adopt_prior
from .algorithm import as_operator as as_operator
from .algorithm import as_prior as as_prior
from .models import as_image_data as as_image_data
from .models import as_projector as as_projector
from .models import as_volume as as_volume
