"""Reading and writing users' files. Nothing here is ever unpickled or executed."""
