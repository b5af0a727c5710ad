"""How numbers are shown: names, tables and curves. It knows nothing of channels."""
