"""The core's C++ files. The build reads this module too, so it imports nothing of the package."""

import hashlib
from pathlib import Path


def source_files() -> list[Path]:
    return sorted(Path(__file__).parent.glob("*.[ch]pp"))


def source_digest() -> int:
    """A number that is compiled in, so that a build from other source is noticed."""
    text = b"".join(path.read_bytes() for path in source_files())
    return int(hashlib.sha256(text).hexdigest()[:15], 16)
