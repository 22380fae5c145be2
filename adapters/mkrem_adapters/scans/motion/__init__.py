"""A list-mode scan's head motion: looked for, and put into the model if the user asks."""

from mkrem_adapters.scans.motion.following import Following

__all__ = ["Following"]
