"""The release number, apart from everything else so that any layer can record it."""

__version__ = "0.3.0"
