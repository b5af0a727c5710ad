"""Figures, tables and pages, rendered from saved results."""
