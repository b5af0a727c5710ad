"""A primal-dual interior-point method: a concave function's maximum under any limits.

At the optimum ∇ - Σ price_j C_j + Z = 0 and Q Z = 0, with Z ⪰ 0, and each limit's price or slack is
zero. The method follows the path on which those products are μ in place of zero, as μ falls, with
Mehrotra's predictor and corrector in the scaling of Nesterov and Todd. Repeated limits, dead
antennas and optima that are not unique leave that path smooth.

Q is kept as L L^H, with L's columns in falling order of size, and steps are L X L^H. An idle stream
is then just a short column, which rounding spares.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from rician_opt.feasible import systems
from rician_opt.feasible.constraints import Block, Constraints
from rician_opt.numerics.batches import Array
from rician_opt.numerics.linalg import adjoint, compose, hermitian_part, plus_identity

MAX_ITERATIONS = 100
TO_BOUNDARY = 0.99
# Below this μ rounding can hold the method up, and it ends after so many steps that gain little.
NEAR_ROUNDING, PATIENCE = 1e-11, 5

# From each stack's L: its L^H ∇ L, and the K that make the Hessian -Σ K X K, over all the stacks.
Model: TypeAlias = Callable[[Sequence[Array]], tuple[list[Array], list[Array]]]


class State(NamedTuple):
    """Like transmitters, along the first axis. Each aims at products of μ times its own `unit`."""

    constraints: Constraints
    root: Array  # L
    pairs: Array  # the eigenvalues of L^H Z L
    turn: Array  # its eigenvectors
    prices: Array
    slacks: Array
    unit: Array

    def products(self) -> Array:
        return (np.concatenate([self.pairs, self.prices * self.slacks], -1) / self.unit).ravel()

    def idle(self, exponent: float = 1.0) -> Array:
        """L^H Z L, or a power of it."""
        return compose(self.turn, self.pairs**exponent)


class Step(NamedTuple):
    move: Array  # X
    idle: Array
    prices: Array
    slacks: Array


class Point(NamedTuple):
    """An iterate, with the system that says how the path moves from there."""

    states: list[State]
    gradients: list[Array]
    system: systems.System
    barrier: float  # μ
    residual: float  # of the condition on the gradient, in the transmitters' units


def start(stacks: Sequence[Sequence[Block]], model: Model) -> list[State]:
    """Well inside the limits, at prices that outweigh the gradient."""
    constraints, roots = [], []
    for blocks in stacks:
        constraints.append(
            Constraints(*map(np.array, zip(*(b.constraints for b in blocks), strict=True)))
        )
        roots.append(np.array([block.inside() for block in blocks]) / np.sqrt(2))
    states = []
    for own, root, gradient in zip(constraints, roots, model(roots)[0], strict=True):
        unit = np.linalg.norm(gradient, 2, axis=(-2, -1))[:, None]
        unit = np.where(unit > 0, unit, max(unit.max(), 1e-100))
        slacks = 1 - own.times(root).loads()
        pairs, turn = unit * np.ones(root.shape[-1]), plus_identity(np.zeros_like(root))
        states.append(State(own, root, pairs, turn, unit / slacks, slacks, unit))
    return states


def path(states: list[State], model: Model, depth: float) -> Iterator[Point]:
    """Iterates down to μ = `depth`. The last lies on the path, as nearly as rounding allows."""
    record, waited = np.inf, 0
    for _ in range(MAX_ITERATIONS):
        gradients, bends = model([state.root for state in states])
        seen = [state.constraints.times(state.root) for state in states]
        stacks = [
            systems.Stack(c, s.idle(0.5), s.slacks / s.prices)
            for c, s in zip(seen, states, strict=True)
        ]
        excess = [g - c.priced(s.prices) for g, c, s in zip(gradients, seen, states, strict=True)]
        residual = max(
            np.abs((e + s.idle()) / s.unit[..., None]).max()
            for e, s in zip(excess, states, strict=True)
        )
        products = np.concatenate([state.products() for state in states])
        point = Point(states, gradients, systems.system(stacks, bends), products.mean(), residual)
        yield point

        record, waited = (point.barrier, 0) if point.barrier < record / 2 else (record, waited + 1)
        # Q is off the path by about the root of μ, times how far the products are from even.
        centred = np.abs(products / depth - 1).max() < np.clip(10 * np.sqrt(depth), 1e-3, 0.1)
        settled = residual <= max(depth, 1e-14) or waited > 1
        if (centred and settled) or (record < NEAR_ROUNDING and waited >= PATIENCE):
            return
        # A slack can be smaller than its load's rounding, which must not pass for a fault.
        rooms = [
            np.where(np.abs(1 - c.loads() - s.slacks) < 1e-14, s.slacks, 1 - c.loads())
            for c, s in zip(seen, states, strict=True)
        ]
        if point.barrier < 2 * depth:
            steps = _steps(point, excess, rooms, depth)
        else:
            trial = _steps(point, excess, rooms, 0.0)
            reach = min(1.0, _reach(states, trial))
            target = max(point.barrier * (1 - reach) ** 2, 1e-3 * point.barrier, depth)
            target = max(target, min(point.barrier, 0.1 * residual**2))
            steps = _steps(point, excess, rooms, target, trial if reach > 0.3 else None)
        length = min(1.0, TO_BOUNDARY * _reach(states, steps))
        states = [_moved(state, step, length) for state, step in zip(states, steps, strict=True)]


def _steps(
    point: Point,
    excess: Sequence[Array],
    rooms: Sequence[Array],
    target: float,
    trial: Sequence[Step] | None = None,
) -> list[Step]:
    """Newton's step towards products of `target`, allowing for the second order of `trial`."""
    aims, bids = [], []
    for number, state in enumerate(point.states):
        aim, bid = np.zeros_like(excess[number]), target * state.unit / state.prices
        if trial:
            step, turn, root = trial[number], state.turn, np.sqrt(state.pairs)[..., None]
            second = hermitian_part(root * (adjoint(turn) @ step.move @ step.idle @ turn))
            aim -= turn @ (2 * second / (root + root.mT)) @ adjoint(turn)
            bid -= step.prices * step.slacks / state.prices
        aims.append(plus_identity(aim, target * state.unit))
        bids.append(bid)
    moves, prices = point.system.solve(
        [e + aim for e, aim in zip(excess, aims, strict=True)],
        [room - bid for room, bid in zip(rooms, bids, strict=True)],
    )
    steps = []
    for state, aim, bid, move, price in zip(point.states, aims, bids, moves, prices, strict=True):
        half = state.idle(0.5)
        idle = aim - half @ move @ half - state.idle()
        steps.append(Step(move, idle, price, bid - state.slacks * (1 + price / state.prices)))
    return steps


def _reach(states: Sequence[State], steps: Sequence[Step]) -> float:
    """The multiple of the steps at which something that must be positive is zero."""
    fall = 1e-300
    for state, step in zip(states, steps, strict=True):
        white = state.idle(-0.5)
        changes = np.linalg.eigvalsh([step.move, white @ step.idle @ white])
        relative = (changes, step.prices / state.prices, step.slacks / state.slacks)
        fall = max(fall, *(-each.min() for each in relative))
    return 1 / fall


def _moved(state: State, step: Step, length: float) -> State:
    grown = np.linalg.cholesky(plus_identity(length * step.move))
    sizes = state.constraints.times(state.root @ grown).priced(np.ones_like(state.prices))
    grown = grown @ np.linalg.eigh(sizes)[1][..., ::-1]
    pairs, turn = np.linalg.eigh(adjoint(grown) @ (state.idle() + length * step.idle) @ grown)
    return state._replace(
        root=state.root @ grown,
        pairs=np.maximum(pairs, 1e-14 * pairs[..., -1:]),
        turn=turn,
        prices=state.prices + length * step.prices,
        slacks=state.slacks + length * step.slacks,
    )
