"""The feasible set of several users: a block-diagonal Q, with each block in that user's own set."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np

from rician_opt.feasible.base import FeasibleSet, Violation
from rician_opt.feasible.constraints import Block
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import block_diagonal, hermitian_part, spans


class PerUser(FeasibleSet):
    def __init__(self, sets: Sequence[FeasibleSet]) -> None:
        self.sets, self.antennas = sets, spans([own.n_tx for own in sets])
        self.n_tx, self.power = self.antennas[-1].stop, sum(own.power for own in sets)
        self.names = tuple(f"user {k}, {name}" for k, own in enumerate(sets) for name in own.names)

    @cached_property
    def bounds(self) -> Array:
        return np.concatenate([own.bounds for own in self.sets])

    @cached_property
    def blocks(self) -> tuple[Block, ...]:
        pairs = zip(self.sets, self.antennas, strict=True)
        return tuple(own.blocks[0]._replace(antennas=antennas) for own, antennas in pairs)

    def centre(self) -> Array:
        return block_diagonal([own.centre() for own in self.sets])

    def project(self, matrix: Array) -> Array:
        return block_diagonal([own.project(part) for own, (part,) in self._parts(matrix)])

    def scaled(self, covariance: Array) -> Array:
        return block_diagonal([own.scaled(q) for own, (q,) in self._parts(covariance)])

    def repaired(self, covariance: Array) -> Array:
        return block_diagonal([own.repaired(q) for own, (q,) in self._parts(covariance)])

    def usage(self, covariance: Array) -> Array:
        return np.concatenate([own.usage(q) for own, (q,) in self._parts(covariance)])

    def certify(self, gradient: Array, covariance: Array) -> tuple[float, Array]:
        found = [own.certify(*parts) for own, parts in self._parts(gradient, covariance)]
        return float(sum(gap for gap, _ in found)), np.concatenate([each for _, each in found])

    def cost(self, gradient: Array, covariance: Array, multipliers: Array) -> tuple[Array, float]:
        shares = spans([len(own.names) for own in self.sets])
        found = [
            own.cost(g, q, multipliers[share])
            for (own, (g, q)), share in zip(self._parts(gradient, covariance), shares, strict=True)
        ]
        return block_diagonal([cost for cost, _ in found]), sum(unused for _, unused in found)

    def excesses(self, covariance: Array) -> dict[str, Violation]:
        parts = list(self._parts(covariance))
        shared = np.linalg.norm(covariance - block_diagonal([q for _, (q,) in parts]))
        detail = "the entries that link two users' antennas / power"
        found = {"block-diagonal": Violation(float(shared) / self.power, "the power", detail)}
        for k, (own, (q,)) in enumerate(parts):
            found |= {f"user {k}, {name}": v for name, v in own.excesses(q).items()}
        return found

    def violations(self, covariance: Array) -> dict[str, Violation]:
        """A block is also held to its own user's power, or a weak user's fault could pass."""
        found = super().violations(covariance)
        for own, (q,) in self._parts(hermitian_part(covariance)):
            if (excess := -np.linalg.eigvalsh(q)[0] / own.power) > found["semidefinite"].excess:
                found["semidefinite"] = found["semidefinite"]._replace(excess=excess)
        return found

    def _parts(self, *matrices: Array) -> Iterator[tuple[FeasibleSet, list[Array]]]:
        for own, antennas in zip(self.sets, self.antennas, strict=True):
            yield own, [matrix[antennas, antennas] for matrix in matrices]
