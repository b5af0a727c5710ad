"""Redraw the manual's pictures, by following the pages that show them."""

import contextlib
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
from pages import PAGES, ROOT, follow

import rician_opt as ro


def write_capture(path: Path) -> None:
    """A simulated capture: 3 rx and 2 tx, 8 subcarriers, and a random phase for each packet."""
    rng = np.random.default_rng(0)
    angles = np.array([0.4, 0.9]) + 0.05 * np.arange(8)[:, None]
    laws = ro.paper_channel(3, 2, k_factor=4, rho_tx=0.5, angles=angles)
    phases = np.exp(2j * np.pi * rng.random((200, 1, 1, 1)))
    np.save(path, (40 * phases * laws.sample(200, seed=0).swapaxes(0, 1)).astype(np.complex64))


def redraw(page: Path) -> None:
    names = re.findall(r"!\[.*\]\(([\w-]+\.png)\)", page.read_text(encoding="utf-8"))
    if not names:
        return
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        program = [sys.executable, "-m", "rician_opt"]
        follow(page, lambda words: subprocess.run([*program, *words], check=True))
        for name in names:
            shutil.copy(next(Path().rglob(name)), page.parent / name)


if __name__ == "__main__":
    matplotlib.use("agg")
    write_capture(ROOT / "examples" / "capture.npy")
    for page in PAGES:
        redraw(page)
