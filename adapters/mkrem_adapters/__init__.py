"""Files, hosts and the command line around `mkrem_plugin`."""

import lazy_loader

from mkrem_plugin import __version__ as __version__

# The public names are those of __init__.pyi. Each is imported on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
