"""From the quantized graph to integer operators whose bounds are proved."""

from .graph import lower

__all__: list[str] = []
