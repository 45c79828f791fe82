"""Learning the shape of a small posterior before it is sampled.

Whatever is learned here only guides the proposals. A poor guide costs speed, never exactness.
"""

import itertools
import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._numerics.bend import Bend, straightened
from .._numerics.jit import Floats
from .._numerics.mixture import HEIGHT, JUMP_ACCEPTANCE, Mixture
from .shapes import fitted_bend, fitted_mixture

# A round of scouting.
_LEAST_SCOUTS = 200
_SCOUTS_PER_PARAMETER = 60  # With a third fewer, more first attempts fail on long ridges.
_MOST_ROUNDS = 20
_DRAWS_PER_ROUND = 3
_SCOUT_SWEEPS = 5
_FIRST_STRIDE = 0.9
_LONGEST_STRIDE = 0.99
_STRIDE_ACCEPTANCE_GOAL = 0.45
_COPIES = 3  # Of each scout that is stuck.
_MOST_COPIED = 0.1  # As a share of the scouts.
_FAR_BELOW = 12  # In log density, with 1 more for each parameter.

# The mixture. It needs fewer components where the ridges are straightened.
_DRAWS_PER_COMPONENT = 16  # For each parameter.
_STRAIGHT_COMPONENTS = 3
_CURVED_COMPONENTS = 8
_MODE_WEIGHT = 0.02
_POOLED_ROUNDS = 3

# The scouts have settled once their spread grows by less than this over a few rounds.
_SETTLED_GROWTH = 1.08
# A nearly Gaussian posterior passes these tests in the second round.
_GAUSSIAN_ACCEPTANCE = 0.6
_GAUSSIAN_STUCK = 0.005
_GAUSSIAN_GROWTH = 1.15

# The accepted jumps that a draw should have, and how many more for the scouts that never jumped.
_JUMPS = 4
_GAUSSIAN_JUMPS = 2.5
_JUMPS_PER_STUCK_SHARE = 200
_MOST_STUCK = 0.02
_LEAST_ACCEPTANCE = 0.1


class Density(NamedTuple):
    """A kernel's target, with its log density and the sampler that `moves_for` built from that."""

    target: Any  # Each family has its own type, and only hands it to its own two functions.
    log_density: Callable[[Any, Floats], float]
    moves: Callable[..., tuple[Floats, Floats]]


class Guide(NamedTuple):
    """The proposals, where the scouts ended, and whether they had stopped spreading."""

    mixture: Mixture
    bend: Bend
    stride: float
    sweeps: int
    scouts: Floats
    settled: bool


class _Round(NamedTuple):
    """What a round found. `stuck` is the share of the scouts that never jumped."""

    scouts: Floats
    draws: Floats
    jump_acceptance: float
    stride_acceptance: float
    stuck: float


def _run_round(
    density: Density,
    mixture: Mixture,
    bend: Bend,
    stride: float,
    scouts: Floats,
    rng: np.random.Generator,
) -> _Round:
    count, size = scouts.shape
    draws, stats = density.moves(
        density.target, mixture, bend, scouts, _DRAWS_PER_ROUND, _SCOUT_SWEEPS, stride, rng
    )
    jump_acceptance, stride_acceptance = stats[:, :HEIGHT].mean(axis=0)
    jumps_by_scout = stats[:, JUMP_ACCEPTANCE].reshape(count, _DRAWS_PER_ROUND).sum(axis=1)

    # Scouts left far below the rest hold no mass, and would only blur the mixture.
    heights = stats[:, HEIGHT]
    sound = heights > np.median(heights) - _FAR_BELOW - size
    last_draws = slice(_DRAWS_PER_ROUND - 1, None, _DRAWS_PER_ROUND)
    scouts = draws[last_draws].copy()
    lost = ~sound[last_draws]
    scouts[lost] = rng.choice(draws[sound], lost.sum())

    # Scouts that never jumped are where the mixture is too thin, as at the end of a ridge. Copies
    # of them teach it that place sooner.
    is_stuck = jumps_by_scout == 0
    copies = np.repeat(scouts[is_stuck & ~lost], _COPIES, axis=0)[: int(_MOST_COPIED * count)]
    scouts[rng.choice(count, len(copies), replace=False)] = copies
    return _Round(
        scouts=scouts,
        draws=draws[sound],
        jump_acceptance=jump_acceptance,
        stride_acceptance=stride_acceptance,
        stuck=is_stuck.mean(),
    )


def _nearly_gaussian(found: _Round, spreads: list[Floats]) -> bool:
    """Judge the second round, which the first fitted proposals guided."""
    return (
        len(spreads) == 2
        and found.jump_acceptance > _GAUSSIAN_ACCEPTANCE
        and found.stuck < _GAUSSIAN_STUCK
        and bool((spreads[1] < _GAUSSIAN_GROWTH * spreads[0]).all())
    )


def _stopped_spreading(spreads: list[Floats], effort: int) -> bool:
    """A posterior that is not nearly Gaussian has far corners, which take rounds to find."""
    if len(spreads) <= 3 + effort:
        return False
    earlier = spreads[-3 - effort // 2]
    return bool((spreads[-1] < _SETTLED_GROWTH * earlier).all())


def _components(rounds: int, modes: int, draws: Floats, most: int) -> int:
    """Allow one more component with each round, as far as the draws can fit them."""
    wanted = 1 if rounds == modes == 1 else rounds + modes
    supported = len(draws) // (_DRAWS_PER_COMPONENT * draws.shape[1])
    return min(wanted, supported, most)


def _proposals(
    draws: Floats, modes: Mixture, rounds: int, effort: int, straighten: bool
) -> tuple[Mixture, Bend]:
    """Fit the proposals that follow so many rounds."""
    mode_count, size = modes.means.shape
    if straighten:
        bend = fitted_bend(draws)
        straight = np.array([straightened(bend, point) for point in draws])
        most = mode_count + _STRAIGHT_COMPONENTS * effort
        return fitted_mixture(straight, _components(rounds, mode_count, draws, most)), bend
    most = _CURVED_COMPONENTS + 2 * effort
    fitted = fitted_mixture(draws, _components(rounds, mode_count, draws, most))
    # A light mode has too few draws for a component, and a chain that found it would stick there.
    with_modes = Mixture.of(
        weights=np.append(fitted.weights, np.full(mode_count, _MODE_WEIGHT)),
        means=np.concatenate([fitted.means, modes.means]),
        roots=np.concatenate([fitted.roots, modes.roots]),
    )
    return with_modes, Bend.none(size)


def _sweeps(found: _Round, gaussian: bool) -> int:
    """Return the sweeps that make a draw nearly independent of the one before."""
    jumps = _GAUSSIAN_JUMPS if gaussian else _JUMPS
    jumps += _JUMPS_PER_STUCK_SHARE * min(found.stuck, _MOST_STUCK)
    return math.ceil(jumps / max(found.jump_acceptance, _LEAST_ACCEPTANCE))


def scout(density: Density, modes: Mixture, effort: int, *, straighten: bool = True) -> Guide:
    """Run a population of short chains, with fixed random numbers.

    They start at the `modes`. After each round a richer mixture is fitted to them, until the
    population stops spreading. With `straighten`, their ridges are straightened first.
    """
    rng = np.random.default_rng(0)
    mode_count, size = modes.means.shape
    population = int((_LEAST_SCOUTS + _SCOUTS_PER_PARAMETER * size) * math.sqrt(effort))
    scouts = modes.means[rng.choice(mode_count, population, p=modes.weights)]
    mixture = modes
    bend = Bend.none(size)
    stride = _FIRST_STRIDE
    spreads = []
    latest: deque[Floats] = deque(maxlen=_POOLED_ROUNDS)
    for rounds in itertools.count(1):
        found = _run_round(density, mixture, bend, stride, scouts, rng)
        scouts = found.scouts
        latest.append(found.draws)
        spreads.append(found.draws.std(axis=0))
        surplus = found.stride_acceptance - _STRIDE_ACCEPTANCE_GOAL
        stride = min(stride * math.exp(3 * surplus), _LONGEST_STRIDE)

        gaussian = effort == 1 and _nearly_gaussian(found, spreads)
        settled = gaussian or _stopped_spreading(spreads, effort)
        if settled or rounds == _MOST_ROUNDS * effort:
            break
        mixture, bend = _proposals(found.draws, modes, rounds, effort, straighten)
    if not gaussian:  # The last rounds agree, so together they give a better fit.
        mixture, bend = _proposals(np.vstack(latest), modes, rounds, effort, straighten)
    return Guide(mixture, bend, stride, _sweeps(found, gaussian) * effort, scouts, settled)
