"""Lays rigid groups of nodes against each other by their ranges, from many starts at once."""

from dataclasses import dataclass, replace

import numpy as np

from flock_slam.geometry.arrays import Array
from flock_slam.geometry.lie import rotation_of
from flock_slam.ranging.factors import biases_at
from flock_slam.ranging.graph import HEADING, HEIGHT, POSITION, SCALE, TILT, Graph, State
from flock_slam.ranging.poses import exps, transposed, turned
from flock_slam.ranging.solver import RANGE_WIDTH, sigmas_of

_STARTS = 32
_MOST_RANGES = 120  # for each group that moves
_ITERATIONS = 30


@dataclass(frozen=True)
class Moves:
    """For H hypotheses and G groups: x goes to `t` + exp(`log_scale`) `R` (x - the group's centre).

    One more group, the last, holds all that stays.
    """

    R: Array
    t: Array
    log_scale: Array


class Rigid:
    """The ranges of `graph` as a function of where `groups` (G, K), masks of nodes, are put.

    `free` (G, 7) says which steps each may take. Only about `most` ranges a group are looked at.
    """

    def __init__(
        self, graph: Graph, state: State, groups: Array, free: Array, most: int = _MOST_RANGES
    ) -> None:
        self._state, self._groups, count = state, groups, len(groups)
        self.free = np.vstack([free, np.zeros(7, bool)])
        owners = np.where(groups.any(axis=0), groups.argmax(axis=0), count)[graph.ties.nodes]
        rows = np.flatnonzero((owners[:, 0] != owners[:, 1]) | self.free[owners[:, 0], SCALE])
        rows = rows[fair_sample(graph.ties.links[rows], most * count)]
        ties, self._owners = graph.ties[rows], owners[rows]
        self.centres = np.array([*(state.p[group].mean(axis=0) for group in groups), np.zeros(3)])
        scaled, self._levers = state.ends(ties)
        self._points = state.p[ties.nodes] + scaled - self.centres[self._owners]
        self.metres = ties.metres - biases_at(ties, state, ties.metres)
        self.sigmas, self.links = sigmas_of(graph)[rows], ties.links

    def unmoved(self, hypotheses: int = 1) -> Moves:
        shape = (hypotheses, len(self.centres))
        t = np.tile(self.centres, (hypotheses, 1, 1))
        return Moves(np.tile(np.eye(3), (*shape, 1, 1)), t, np.zeros(shape))

    def scattered(self, random: np.random.Generator) -> Moves:
        """The first group as it is, then put anywhere that one of its ranges allows."""
        moves, free, count = self.unmoved(_STARTS), self.free[0], _STARTS - 1
        if free[TILT].any():
            moves.R[1:, 0] = rotation_of(random.normal(size=(count, 4)))
        elif free[HEADING]:
            moves.R[1:, 0] = exps(np.linspace(0, 2 * np.pi, _STARTS)[:-1, None] * (0.0, 0.0, 1.0))
        for group in np.flatnonzero(self.free[:, SCALE]):
            # A path is, to within a few times, as wide as its ranges differ.
            width = np.linalg.norm(self._state.p[self._groups[group]].std(axis=0))
            guess = np.log(max(float(self.metres.std()), 0.1) / width) if width > 1e-9 else 0.0
            moves.log_scale[1:, group] = guess + random.uniform(-0.5, 1.5, count)
        rows = random.choice(np.flatnonzero((self._owners == 0).sum(axis=1) == 1), count)
        own = (self._owners[rows, 1] == 0).astype(int)
        radios, each = self._radios(moves)[0][1:], np.arange(count)
        # Robots and anchors spread more sideways than upward.
        away = random.normal(size=(count, 3)) * (1.0, 1.0, 0.4 * free[HEIGHT])
        away *= self.metres[rows, None] / np.linalg.norm(away, axis=1, keepdims=True)
        shift = radios[each, rows, 1 - own] + away - radios[each, rows, own]
        moves.t[1:, 0] += shift * free[POSITION]
        return moves

    def linearised(self, moves: Moves) -> tuple[Array, Array]:
        """Errors (H, N) in metres, and their derivatives (H, N, F) by the free steps."""
        radios, scaled, levers = self._radios(moves)
        sight = radios[:, :, 1] - radios[:, :, 0]
        lengths = np.sqrt(np.einsum("hni,hni->hn", sight, sight))
        along = sight / np.maximum(lengths, 1e-9)[..., None]
        outward = np.stack([-along, along], axis=2)
        by_scale = np.einsum("hnei,hnei->hne", outward, scaled)[..., None]
        by_end = np.concatenate([np.cross(scaled + levers, outward), outward, by_scale], axis=3)
        groups, steps = np.nonzero(self.free)
        J = sum(by_end[:, :, end, steps] * (self._owners[:, end, None] == groups) for end in (0, 1))
        return lengths - self.metres, np.asarray(J)

    def fitted(self, moves: Moves, iterations: int = _ITERATIONS) -> tuple[Moves, Array]:
        """The nearest optimum to each hypothesis, and its errors (H, N) in metres."""
        errors, J = self.linearised(moves)
        damping = np.full(len(errors), 1e-2)
        for _ in range(iterations):
            usual = np.median(np.abs(errors), axis=1, keepdims=True)
            widths = np.hypot(RANGE_WIDTH * self.sigmas, 2.0 * usual) ** 2
            weighed = transposed(J / (widths + errors**2)[..., None])
            H = weighed @ J
            diagonal = np.einsum("hii->hi", H)
            diagonal += damping[:, None] * (diagonal + 1e-3 * diagonal.mean(axis=1)[:, None]) + 1e-9
            steps = np.zeros((len(H), *self.free.shape))
            steps[:, self.free] = -np.linalg.solve(H, weighed @ errors[..., None])[..., 0]
            trial = Moves(
                exps(steps[..., :3]) @ moves.R,
                moves.t + steps[..., POSITION],
                moves.log_scale + np.clip(steps[..., SCALE], -0.5, 0.5),
            )
            trial_errors, trial_J = self.linearised(trial)
            gains = np.log((widths + errors**2) / (widths + trial_errors**2)).mean(axis=1)
            better = gains > 0.0
            for old, new in zip(vars(moves).values(), vars(trial).values(), strict=True):
                old[better] = new[better]
            errors[better], J[better] = trial_errors[better], trial_J[better]
            damping = np.clip(damping * np.where(better, 0.2, 8.0), 1e-7, 1e7)
            if np.abs(gains).max() < 1e-4:
                break
        return moves, errors

    def costs(self, errors: Array) -> Array:
        return np.log1p((errors / (RANGE_WIDTH * self.sigmas)) ** 2).sum(axis=-1)

    def applied(self, moves: Moves, hypothesis: int) -> State:
        state = self._state
        for index, group in enumerate(self._groups):
            R, t, log_scale = (each[hypothesis, index] for each in vars(moves).values())
            shift = t - np.exp(log_scale) * R @ self.centres[index]
            state = state.moved(group, R, shift, float(log_scale))
        return state

    def _radios(self, moves: Moves) -> tuple[Array, Array, Array]:
        """Each (H, N, 2, 3): in the map; from their group's centre; their levers."""
        R = moves.R[:, self._owners]
        scaled = np.exp(moves.log_scale)[:, self._owners, None] * turned(R, self._points)
        levers = turned(R, self._levers) if self._levers.any() else self._levers
        return moves.t[:, self._owners] + scaled + levers, scaled, levers


def fair_sample(links: Array, most: int) -> Array:
    """Increasing rows, about `most`, shared evenly among the links and spread along each."""
    if len(links) <= most:
        return np.arange(len(links))
    numbers, counts = np.unique(links, return_counts=True)
    shares = np.arange(1, counts.max() + 1)
    share = max(int(np.searchsorted(np.minimum(counts, shares[:, None]).sum(axis=1), most)), 4)
    rows = [np.flatnonzero(links == number) for number in numbers]
    picks = [own[np.linspace(0, len(own) - 1, min(share, len(own))).astype(int)] for own in rows]
    return np.sort(np.concatenate(picks))


def among(graph: Graph, nodes: Array) -> Graph:
    """With only the ranges that have both ends among the `nodes` of a mask."""
    return replace(graph, ties=graph.ties[np.flatnonzero(nodes[graph.ties.nodes].all(axis=1))])
