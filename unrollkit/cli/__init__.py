"""The command line, one module for each command. Only `main` is public."""

from unrollkit.cli.parser import main

__all__ = ["main"]
