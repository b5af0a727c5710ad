"""The optimizer interface, the driver that runs it, and the built-in algorithms."""
