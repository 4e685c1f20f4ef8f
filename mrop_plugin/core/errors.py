"""The exceptions that bad input raises. Each message gives the cause and the remedy."""


class MropError(Exception):
    """The base of every error that this package raises on purpose."""


class OptionError(MropError, ValueError):
    """An option is malformed, out of range, or at odds with another."""


class DataError(MropError):
    """A Measurement Set, FITS image or antenna table cannot be used as asked."""


class ArchiveError(MropError):
    """An archive is cut short, altered, too new, or needs a model that is not installed."""


class OutputError(MropError):
    """A result cannot be written, or would replace something that must be kept."""


class ResourceError(MropError):
    """A job needs more memory or time than there is, or a cluster that does not answer."""
