"""The command line."""

from mkrem_adapters.cli.commands import app, main

__all__ = ["app", "main"]
