"""The reconstruction loop, and the likelihood that it works on."""

from mkrem_plugin.algorithms.mkrem import MKREM

__all__ = ["MKREM"]
