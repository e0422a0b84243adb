"""The `kairosis` command. Each command is one file here, and imports what it needs only when it runs."""

from kairosis_stream.cli.group import main

__all__ = ["main"]
