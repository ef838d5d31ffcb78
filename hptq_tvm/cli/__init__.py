"""The `hptq` command: one file a subcommand, each a thin call of the API."""

from .program import main

__all__: list[str] = []
