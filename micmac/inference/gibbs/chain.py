"""A chain, as blocks of iterations.

Each iteration has its own random stream, named by seed, chain and iteration. So a chain is the
same however it is split over processes, stopped or extended.
"""

import numpy as np

from micmac.arrays import Array
from micmac.inference.gibbs.iteration import iterate
from micmac.inference.gibbs.state import Sampler, State
from micmac.inference.gibbs.warmup import dispersed_start, tune

BLOCK = 25  # draws

Draws = dict[str, Array]  # each with draws along the first axis


def _stream(sampler: Sampler, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(sampler.settings.seed, spawn_key=key))


def warm_up(sampler: Sampler, chain: int) -> State:
    rng = _stream(sampler, 1, chain)
    state = dispersed_start(sampler, rng=rng)
    for iteration in range(sampler.settings.warmup_iterations):
        state, info = iterate(sampler, state, rng=rng)
        state = tune(sampler, state, info, iteration)
    return state


def run_block(sampler: Sampler, chain: int, block: int, state: State | None) -> tuple[State, Draws]:
    """The chain's next BLOCK draws. With no state, it warms up first."""
    state = warm_up(sampler, chain) if state is None else state
    rows = []
    for iteration in range(block * BLOCK, (block + 1) * BLOCK):
        state, info = iterate(sampler, state, rng=_stream(sampler, 2, chain, iteration))
        row = {"amplitudes": state.amplitudes, "elements": state.elements, **info._asdict()}
        rows.append(
            {k: v for k, v in row.items() if k not in {"cmb", "eta"} - {*sampler.settings.keep}}
        )
    return state, {name: np.array([row[name] for row in rows]) for name in rows[0]}
