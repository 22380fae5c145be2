"""Moved. Kept until its last user has followed."""

from mkrem_adapters.formats.raw.crystals import Crystals as Crystals
