"""Moved. Kept until its last user has followed."""

from mkrem_adapters.formats.raw.petsird import Petsird as Petsird
