"""STIR, through SIRF. An `AcquisitionModel` goes straight into `MKREM` and `reconstruct`, which call `as_projector`.

Arrays keep SIRF's order: images are indexed `[z, y, x]`, and sinograms `[TOF bin, plane, view, bin]`.
"""

import lazy_loader

# The public names are those of __init__.pyi. Each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
