"""Saved channels and results."""
