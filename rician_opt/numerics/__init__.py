"""Arrays and batches of them: linear algebra, checks of arguments, and random streams."""
