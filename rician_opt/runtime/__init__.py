"""The machine and the interpreter: threads, versions, and imports of users' code."""
