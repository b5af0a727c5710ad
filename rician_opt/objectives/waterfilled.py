"""The canonical equations with Q following M by waterfilling. Their root is the optimum of Ī."""

from typing import NamedTuple

import numpy as np

from rician_opt.numerics.batches import Array, Mask
from rician_opt.numerics.linalg import adjoint, diagonal, inner
from rician_opt.objectives.canonical import Linearization, Reduced, Response, Trial
from rician_opt.problems.feasible import waterfill_modes


class Modes(NamedTuple):
    """M = U diag(λ) U^H and its waterfilling, with the working that derivatives reuse.

    The gains rise, so the active modes are the last k. Pairs of idle modes affect nothing, and
    the last four fields hold just those k columns (in a batch, as many as any problem needs).
    """

    gains: Array  # λ
    vectors: Array  # U
    powers: Array  # q
    level_shift: Array  # -∂μ/∂λ, where μ is the water level
    coupling: Array  # divided differences of q(λ) at a fixed level
    t: Array  # U^H T U
    s: Array  # U^H S U

    def take(self, index: Mask) -> "Modes":
        return Modes(*(field[index] for field in self))

    def log_det(self) -> Array:
        return np.add.reduce(np.log1p(self.gains * self.powers), -1)

    def precoder(self, dx: Array, dy: Array) -> Array:
        """F with F F^H the waterfilling of M + dx T - dy S, to first order.

        This spares the eigendecomposition that would follow the last Newton step. Correcting F
        rather than Q keeps the result semidefinite and of the same rank.
        """
        k = self.t.shape[-1]
        q = self.powers[..., None, -k:]
        change = dx[..., None, None] * self.t - dy[..., None, None] * self.s
        level_change = np.vecdot(self.level_shift, diagonal(change[..., -k:, :]))[..., None, None]
        # dQ_ij √q_j / (q_i + q_j) is a change of F that gives dQ and leaves idle columns at zero.
        change *= self.coupling / np.maximum(self.powers[..., None] + q, 1e-30)
        f = self.vectors @ change
        f += self.vectors[..., -k:] * (1 - level_change / np.maximum(2 * q, 1e-30))
        f *= np.sqrt(q)
        return f / np.sqrt(inner(f, f))[..., None, None]


def at_waterfilling(reduced: Reduced, point: Array) -> tuple[Linearization, tuple[Trial, Modes]]:
    """The residual and its exact Jacobian, from one eigendecomposition."""
    trial = reduced.at(point)
    gains, vectors = np.linalg.eigh(trial.gain)
    powers, level = waterfill_modes(gains)
    active = powers > 0
    streams = np.add.reduce(active, -1, float)
    k = int(streams.max() if streams.ndim else streams)
    cutoff = 1 / level
    floors = 1 / np.maximum(gains, cutoff)  # g = 1 / λ, or the water level μ if that is lower
    w = (powers * floors * cutoff)[..., -k:]  # q / (1 + λ q), the eigenvalues of W

    t = adjoint(vectors) @ (reduced.tx_corr @ vectors[..., -k:])
    seen = trial.damped @ vectors
    weighted = reduced.rx_gains[..., None] * seen[..., -k:]
    s = adjoint(seen) @ weighted

    def pair_sum(values: Array) -> Array:
        return values[..., :, None] + values[..., None, -k:]

    # Daleckii-Krein: a function of M changes by its divided differences times the change of M.
    # Those of max(λ, 1/μ) are 1 between active modes and 0 between idle ones; the chain rule
    # then gives those of q = μ - g and of w = g - g²/μ with no division by λ_i - λ_j.
    excess = gains - cutoff
    above, distance = np.maximum(excess, 0.0), np.abs(excess) + 1e-300
    coupling = pair_sum(above) / pair_sum(distance) * floors[..., None] * floors[..., None, -k:]
    curvature = coupling * pair_sum(floors * cutoff - 0.5)
    curvature[..., :-k, :] *= 2  # these pairs also stand for their mirror images
    # The level moves too, to keep the trace: a rank-one term.
    level_shift = (active * floors * floors)[..., -k:] / streams[..., None]
    t_own, s_own = diagonal(t[..., -k:, :]), diagonal(s[..., -k:, :])
    t_shift, s_shift = np.vecdot(level_shift, t_own), np.vecdot(level_shift, s_own)
    stiffness = streams * cutoff[..., 0] ** 2

    curved_t = curvature * t
    response = Response(
        t=np.vecdot(w, t_own),
        s=np.vecdot(w, s_own),
        s3=inner(weighted, weighted * (w[..., None, :] * trial.damping[..., None])),
        tt=inner(curved_t, t) - stiffness * t_shift * t_shift,
        ts=inner(curved_t, s) - stiffness * t_shift * s_shift,
        ss=inner(curvature * s, s) - stiffness * s_shift * s_shift,
    )
    modes = Modes(gains, vectors, powers, level_shift, coupling, t, s)
    return reduced.linearize(point, trial, response), (trial, modes)
