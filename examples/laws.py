"""Two laws of a user's own. Try them with

rician-opt solve --law examples.laws:channel --snr-db 10
rician-opt solve --simulator examples.laws:keyhole --snr-db 10
"""

import numpy as np

import rician_opt as ro


class Independent(ro.GaussianLaw):
    """Rayleigh entries that are independent, each with its own variance."""

    def __init__(self, variances: np.ndarray) -> None:
        self.variances = np.array(variances, float)
        super().__init__(mean=np.zeros(self.variances.shape))

    def rx_map(self, w: np.ndarray) -> np.ndarray:
        return np.diag(self.variances @ w.diagonal())

    def tx_map(self, z: np.ndarray) -> np.ndarray:
        return np.diag(z.diagonal() @ self.variances)


channel = Independent(np.array([[3.0, 0.5, 0.1], [0.2, 1.5, 0.7]]))


def keyhole(n: int, rng: np.random.Generator) -> np.ndarray:
    """Every path passes through one gap, so each 2×3 draw has rank one."""
    gains = (rng.normal(size=(n, 5)) + 1j * rng.normal(size=(n, 5))) / np.sqrt(2)
    return gains[:, :2, None] * gains[:, None, 2:] * [1.4, 0.9, 0.5]
