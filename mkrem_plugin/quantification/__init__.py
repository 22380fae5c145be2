"""From an image to numbers: regional values, kinetic models, and the findings that the guide does not explain."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
