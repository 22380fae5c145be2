"""The command line. A command imports its job only when it runs, so that `--help` answers at once."""

from mkrem_adapters.cli.commands import app, main

__all__ = ["app", "main"]
