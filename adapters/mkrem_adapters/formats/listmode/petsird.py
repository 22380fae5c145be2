"""Moved. Kept until its last user has followed."""

# ruff: noqa: I001
# fmt: off
from mkrem_adapters.formats.raw.petsird import read_exam as read_exam
from mkrem_adapters.formats.raw.petsird import read_energies as read_energies
from mkrem_adapters.formats.raw.petsird import EVENT as EVENT
from mkrem_adapters.formats.raw.petsird import Spool as Spool
from mkrem_adapters.formats.raw.petsird import Petsird as Petsird
from mkrem_adapters.formats.raw.petsird import is_petsird as is_petsird
from mkrem_adapters.formats.raw.petsird import open_petsird as open_petsird
