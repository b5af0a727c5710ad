"""The C++ core, and the choice between it and NumPy."""
