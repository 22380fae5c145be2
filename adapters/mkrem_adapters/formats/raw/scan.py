"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.data import PLANES_AT_ONCE as PLANES_AT_ONCE
from mkrem_adapters.data import Block as Block
from mkrem_adapters.data import MappedSinogram as MappedSinogram
from mkrem_adapters.data import Acquisition as Acquisition
from mkrem_adapters.data import Sinogram as Sinogram
from mkrem_adapters.refusals import refuse_unsupported as refuse_unsupported
from mkrem_adapters.formats.scanners import TofBins as TofBins
from mkrem_adapters.formats.scanners import Model as Model
from mkrem_adapters.formats.scanners import MMR as MMR
from mkrem_adapters.formats.scanners import MODELS as MODELS
from mkrem_adapters.formats.scanners import find_model as find_model
from mkrem_adapters.refusals import blaming as blaming
