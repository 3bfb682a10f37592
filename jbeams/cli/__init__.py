"""The `jbeams` command: arguments in, exit status out."""

from jbeams.cli._app import main

__all__ = ["main"]
