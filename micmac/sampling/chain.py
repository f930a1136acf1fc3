"""A chain, as blocks of Gibbs iterations: the fields, the amplitudes, eta, then the elements.

Each iteration has its own random stream, named by seed, chain and iteration. So a chain is the
same however it is split over processes, stopped or extended.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from micmac.arrays import Array
from micmac.likelihood.pixel.correction import EtaDraw, averaged_correction, sampled_correction
from micmac.likelihood.pixel.posterior import Correction, no_correction
from micmac.records import Draws
from micmac.sampling.draws import draw_eta_at, draw_fields
from micmac.sampling.moves.amplitudes import carry_amplitudes, step_amplitudes
from micmac.sampling.moves.elements import TURN, carry_elements, collapse_elements, step_elements
from micmac.sampling.moves.spectra import move_spectra
from micmac.sampling.state import Moved, Sampler, State

BLOCK = 25  # draws
FRESH_EVERY = 9  # iterations; between them the CMB is redrawn from the last one
# A stack's elements are costly to move. With one patch they mix at once, and need the lesser ESS.
ELEMENTS_EVERY = 3

DISPERSION = 2.0  # of the chains' starting points, in posterior standard deviations
_TARGET_ACCEPTANCE = {"metropolis": 0.44, "hamiltonian": 0.8, "sketched": 0.5}
# Far out, the scatter's sketch fails and no move is accepted. Warm-up then draws the chain inwards.
_STRANDED, _LEAST_REACH = 0.01, 0.4
_MOVES: dict[str, tuple[Callable[..., Moved], Callable[..., Moved]]] = {
    "accelerated": (carry_amplitudes, carry_elements),
    "paper": (step_amplitudes, step_elements),
}


class Info(NamedTuple):
    cmb: Array  # (2, n_modes), a draw that goes with the new state
    eta: Array  # (2, n_modes), or empty
    solver_steps: int
    amplitude_acceptance: Array
    element_acceptance: Array
    scatter_acceptance: float = np.nan
    wiener: Array | None = None  # the stack's filter for the new state, if it is known


class Due(NamedTuple):
    """The costly steps, which not every iteration takes."""

    fresh_cmb: bool
    stack_elements: bool


def due_at(sampler: Sampler, iteration: int) -> Due:
    in_turn = (iteration + 1) % ELEMENTS_EVERY == 0
    return Due(iteration % FRESH_EVERY == 0, in_turn or sampler.posterior.mixing.has_patches)


def iterate(
    sampler: Sampler, state: State, last: Info | None, due: Due, *, rng: np.random.Generator
) -> tuple[State, Info]:
    """`last` is from the iteration that gave `state`, if that is known."""
    if not sampler.posterior.is_stacked:
        return _iterate_cmb(sampler, state, last.cmb if last and not due.fresh_cmb else None, rng)
    state, info = _move_stack_spectra(sampler, state, last.wiener if last else None, rng)
    if state.elements.size and due.stack_elements:
        given = sampler.at(state.scatter)
        elements, wiener, accepted = collapse_elements(given, state, info.wiener, rng=rng)
        state = state._replace(elements=elements)
        info = info._replace(element_acceptance=accepted, wiener=wiener)
    if "cmb" in sampler.settings.keep:
        info = info._replace(cmb=draw_fields(sampler, state, rng=rng).value[:2])
    return state, info


def _iterate_cmb(
    sampler: Sampler, state: State, last: Array | None, rng: np.random.Generator
) -> tuple[State, Info]:
    move_amplitudes, move_elements = _MOVES[sampler.settings.moves]
    drawn = draw_fields(sampler, state, last, rng=rng)
    amplitudes = move_amplitudes(sampler, state, drawn, rng=rng)
    state = state._replace(amplitudes=amplitudes.values)

    correction, eta = _correction(sampler, state.elements, rng)
    elements = Moved(state.elements, amplitudes.fields, np.full(len(state.element_steps), np.nan))
    if state.elements.size:
        elements = move_elements(sampler, state, correction, amplitudes.fields, rng=rng)
    steps = drawn.steps + eta.steps
    info = Info(elements.fields, eta.eta, steps, amplitudes.acceptance, elements.acceptance)
    return state._replace(elements=elements.values), info


def _move_stack_spectra(
    sampler: Sampler, state: State, wiener: Array | None, rng: np.random.Generator
) -> tuple[State, Info]:
    """The scatter's move takes the amplitudes with it, unless they are bands."""
    posterior, nothing, steps, of_scatter = sampler.posterior, np.zeros((2, 0)), 0, np.nan
    if not posterior.scatter or posterior.spectrum.bands:
        drawn = draw_fields(sampler, state, rng=rng)
        amplitudes, _, of_amplitudes = carry_amplitudes(sampler, state, drawn, rng=rng)
        state, wiener, steps = state._replace(amplitudes=amplitudes), None, drawn.steps
    if posterior.scatter:
        state, wiener, of_scatter, steps = move_spectra(sampler, state, wiener, rng=rng)
        if not posterior.spectrum.bands:
            of_amplitudes = np.full(len(state.amplitudes), of_scatter)
    unmoved = np.full(1, np.nan)
    return state, Info(nothing, nothing, steps, of_amplitudes, unmoved, of_scatter, wiener)


def _correction(
    sampler: Sampler, elements: Array, rng: np.random.Generator
) -> tuple[Correction, EtaDraw]:
    if sampler.settings.correction == "sampled":
        eta = draw_eta_at(sampler, elements, rng=rng)
        weight = 1 / sampler.posterior.clean(elements).separation.cmb_variance
        return sampled_correction(eta.slopes, weight), eta
    slopes = sampler.reference.slopes
    correction = (
        no_correction if sampler.settings.correction == "none" else averaged_correction(slopes)
    )
    return correction, EtaDraw(np.zeros((2, 0)), slopes, 0)


def _stream(sampler: Sampler, *key: int) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(sampler.settings.seed, spawn_key=key))


def dispersed_start(sampler: Sampler, *, rng: np.random.Generator) -> State:
    reference, spectrum = sampler.reference, sampler.posterior.spectrum
    shift = DISPERSION * reference.amplitude_sd * rng.standard_normal(len(reference.amplitudes))
    shift = reference.shear @ shift
    while not spectrum.allows(reference.amplitudes + shift):
        shift /= 2
    centre = reference.transport.elements
    # Spread wide along every direction at once, hundreds of elements would start far out.
    width = np.sqrt(1 + (DISPERSION**2 - 1) * min(1, 30 / max(len(centre), 1)))
    elements = centre + reference.metric.step(width * rng.standard_normal(len(centre)))
    if sampler.settings.moves == "accelerated":
        element_steps = np.array([min(2.0, 6 / (1 + len(centre)) ** 0.25)])
    else:
        element_steps = np.sqrt((reference.metric.local**2).sum(axis=1))
    scatter = reference.scatter
    if scatter.size:
        spread = reference.spectra_metric[-len(scatter) :]
        scatter = scatter + DISPERSION * spread @ rng.standard_normal(spread.shape[1])
    return State(
        reference.amplitudes + shift,
        elements,
        reference.amplitudes,
        reference.amplitude_sd,
        element_steps,
        scatter,
    )


def tune(sampler: Sampler, state: State, info: Info, iteration: int) -> State:
    """Adapt the steps after one warm-up iteration, by Robbins-Monro and running moments."""

    def adapted(steps: Array, acceptance: Array, kernel: str) -> Array:
        excess = np.nan_to_num(acceptance - _TARGET_ACCEPTANCE[kernel])
        return steps * np.exp(1.5 * excess / np.sqrt(iteration + 1))

    if sampler.settings.moves == "paper":
        element_steps = adapted(state.element_steps, info.element_acceptance, "metropolis")
    else:
        angle = adapted(state.element_steps, info.element_acceptance, "hamiltonian")
        element_steps = np.minimum(angle, 1.5 * TURN[1])
    reach = adapted(state.scatter_reach, np.array([info.scatter_acceptance]), "sketched")
    state = state._replace(element_steps=element_steps, scatter_reach=reach.clip(_LEAST_REACH, 1))

    if sampler.settings.moves == "paper" or sampler.posterior.spectrum.bands:
        steps = adapted(state.amplitude_steps, info.amplitude_acceptance, "metropolis")
        return state._replace(amplitude_steps=steps)
    share, offset = 1 / (iteration + 4), state.amplitudes - state.amplitude_centres
    variance = (1 - share) * (
        state.amplitude_steps**2 + share * sampler.reference.coordinates(offset) ** 2
    )
    return state._replace(
        amplitude_centres=state.amplitude_centres + share * offset,
        amplitude_steps=np.sqrt(variance),
    )


def warm_up(sampler: Sampler, chain: int) -> State:
    rng = _stream(sampler, 1, chain)
    state, info = dispersed_start(sampler, rng=rng), None
    for iteration in range(sampler.settings.warmup_iterations):
        # A stack's elements start far out too, so here they move every time.
        due = due_at(sampler, iteration)._replace(stack_elements=True)
        state, info = iterate(sampler, state, info, due, rng=rng)
        if info.scatter_acceptance < _STRANDED:
            state = state._replace(scatter=(state.scatter + sampler.reference.scatter) / 2)
            info = info._replace(wiener=None, scatter_acceptance=np.nan)
        state = tune(sampler, state, info, iteration)
    return state


def iterations(
    sampler: Sampler, chain: int, block: int, state: State
) -> Iterator[tuple[State, Info]]:
    """Those of one block. It starts from the state alone, which is all that a checkpoint keeps."""
    info = None
    for iteration in range(block * BLOCK, (block + 1) * BLOCK):
        rng = _stream(sampler, 2, chain, iteration)
        state, info = iterate(sampler, state, info, due_at(sampler, iteration), rng=rng)
        yield state, info


def run_block(sampler: Sampler, chain: int, block: int, state: State | None) -> tuple[State, Draws]:
    """The chain's next BLOCK draws. With no state, it warms up first."""
    state = warm_up(sampler, chain) if state is None else state
    dropped = {"cmb", "eta", "wiener"} - {*sampler.settings.keep}
    dropped |= set() if state.scatter.size else {"scatter", "scatter_acceptance"}
    rows = []
    for latest, info in iterations(sampler, chain, block, state):
        row = {name: getattr(latest, name) for name in ("amplitudes", "elements", "scatter")}
        rows.append({k: v for k, v in (row | info._asdict()).items() if k not in dropped})
    return latest, {name: np.array([row[name] for row in rows]) for name in rows[0]}
