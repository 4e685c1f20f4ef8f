"""How a script follows a command's progress. The functions of this package print nothing."""

from mrop_plugin.core.progress import listening

__all__ = ["listening"]
