"""The `hptq` command: one file a subcommand, each a thin call of the API."""

from ._main import main

__all__: list[str] = []
