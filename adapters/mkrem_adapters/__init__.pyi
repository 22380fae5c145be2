from .alignment.resample import resample as resample
from .data import Frame as Frame
from .data import Volume as Volume
from .formats.images import read_image as read_image
from .formats.images import write_image as write_image
from .formats.placement import default_placement as default_placement
from .formats.placement import grid_of as grid_of
from .formats.sinograms import read_layout as read_layout
from .formats.sinograms import read_sinogram as read_sinogram
from .formats.sinograms import write_sinogram as write_sinogram
from .pipeline.scan import open_scan as open_scan

__version__: str
