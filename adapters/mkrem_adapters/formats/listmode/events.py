"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.listmode import MAX_EVENTS as MAX_EVENTS
from mkrem_adapters.formats.listmode import MAX_CRYSTALS as MAX_CRYSTALS
from mkrem_adapters.formats.listmode import Events as Events
from mkrem_adapters.formats.listmode import EventModel as EventModel
from mkrem_adapters.formats.listmode import usable_prompts as usable_prompts
from mkrem_adapters.formats.listmode import surviving as surviving
from mkrem_adapters.formats.listmode import event_placement as event_placement
from mkrem_adapters.formats.listmode import bore_radius as bore_radius
