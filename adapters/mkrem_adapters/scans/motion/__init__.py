"""Where a scan's head lay: its motion, which is put into the model, and the place of its mu-map."""

from mkrem_adapters.scans.motion.following import Following

__all__ = ["Following"]
