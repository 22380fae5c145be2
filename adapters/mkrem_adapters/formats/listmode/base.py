"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.raw.events import Singles as Singles
from mkrem_adapters.formats.raw.events import MAX_LISTMODE_BYTES as MAX_LISTMODE_BYTES
from mkrem_adapters.formats.raw.events import EVENTS_AT_ONCE as EVENTS_AT_ONCE
from mkrem_adapters.formats.raw.events import PAUSE as PAUSE
from mkrem_adapters.formats.raw.events import Chunk as Chunk
from mkrem_adapters.formats.raw.events import Loss as Loss
from mkrem_adapters.formats.raw.events import Batch as Batch
from mkrem_adapters.formats.raw.events import ListMode as ListMode
from mkrem_adapters.formats.raw.events import milliseconds as milliseconds
from mkrem_adapters.formats.raw.events import pauses as pauses
from mkrem_adapters.formats.raw.events import frame_of as frame_of
from mkrem_adapters.formats.raw.events import rebinning as rebinning
from mkrem_adapters.formats.raw.events import require_coarser as require_coarser
