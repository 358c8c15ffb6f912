"""From the final draws and the verdict to an estimate."""

import math
from dataclasses import replace

import torch

from torchis.core.estimate import Estimate, importance_evidence
from torchis.core.samples import WeightedSamples
from torchis.core.settings import SETTINGS
from torchis.core.tensors import log_standard_normal
from torchis.parts import RunState
from torchis.proposals.default import verdict
from torchis.proposals.default.answer import Answer
from torchis.proposals.default.check import Outcome
from torchis.proposals.default.probes import roughness
from torchis.proposals.default.search import Search

_LOST = 1.0  # A check with a larger misfit rests on one or two of its draws.


def of_answer(
    weighed: Estimate,
    answer: Answer,
    outcome: Outcome | None,
    search: Search,
    wanted: int | None,
    state: RunState,
) -> Estimate:
    """The emulator's answer beside the weight solver's, `weighed`, whose effective size was `wanted`."""
    assert state.surrogate is not None
    ends, tolerance = search.ends, SETTINGS.tolerable_misfit
    doubts = verdict.check_doubts(outcome, tolerance)
    error, ripples = answer.error, 0.0 if search.noise.matters else roughness(state.history)
    if doubts and ripples > SETTINGS.negligible_noise:
        doubts.insert(0, verdict.rough(ripples))
        error = math.hypot(error, ripples**2 / 2)  # What they add to the log of the mean likelihood.
    doubts += verdict.answer_doubts(answer, outcome, state.target.names, tolerance)
    if not search.is_enough or (outcome is not None and outcome.misfit > _LOST):
        error = math.inf  # Nothing bounds the mass that the emulator has not seen.
    estimate = replace(
        weighed,
        samples=answer.samples,
        log_evidence=answer.log_evidence,
        log_evidence_error=error,
        interval_errors=answer.interval_errors,
        mode_index=answer.mode_index,
    )
    if wanted and weighed.evaluated.ess >= wanted * (1 - 1e-9):
        # The weights now stand on their own, and serve as the samples too if the emulator is in doubt.
        evidence = {"log_evidence": weighed.log_evidence, "log_evidence_error": weighed.log_evidence_error}
        estimate = weighed if doubts else replace(estimate, **evidence)  # type: ignore[arg-type]
        doubts = list(weighed.doubts)
    elif outcome is not None:
        doubts += verdict.solver_doubts(
            weighed, answer, wanted, max(search.noise.sd, state.surrogate.scatter)
        )

    noise = 0.0 if state.surrogate.scatter else search.noise.sd
    doubts = (
        verdict.value_doubts(answer.log_evidence, noise, state)
        + doubts
        + verdict.search_doubts(search, state)
    )
    smallest = ends.smallest_basin(search.exploration.blindness, int(search.exploration.draws.sum()))
    diagnostics = {
        "modes": answer.modes,
        "starts": ends.starts,
        "smallest_basin": smallest,
        "pool_ess": answer.pool.ess,
        "noise": search.noise.sd,
    }
    if outcome is not None:
        diagnostics |= {
            "misfit": outcome.misfit,
            "weighted_log_evidence": weighed.log_evidence,
            **weighed.diagnostics,
        }
    notes = {
        "modes": f"{answer.modes} found, from {ends.starts} starting point(s)",
        "search": _claim(search, smallest),
    }
    if (axis := search.exploration.suspect) is not None:
        moved = state.target.prior.from_latent(
            torch.stack([0 * (unit := answer.pool.latent.new_ones(state.dim).diag()[axis]), unit])
        )
        notes["jacobian"] = verdict.wrong_jacobian(
            state.target.names[int((moved[0] != moved[1]).long().argmax())]
        )
    unique = tuple({doubt.name: doubt for doubt in doubts}.values())
    return state.surrogate.review(
        replace(estimate, doubts=unique, diagnostics=diagnostics, notes={**weighed.notes, **notes})
    )


def _claim(search: Search, smallest: float) -> str:
    if search.inherited:
        return "that of the earlier evaluations"
    if search.is_guessed and not search.starts_wanted:
        return "the mode is where the guess put it, so no other start was tried"
    reach = f"would find a basin that fills {smallest:.0%} of the prior nine times in ten"
    return reach if search.is_finished else f"cut short; it {reach}"


def of_flat(weighed: Estimate, state: RunState) -> Estimate:
    """The prior, for a likelihood that has given one value at every call."""
    prior, latent = state.target.prior, state.random.normal(SETTINGS.final_size, state.dim)
    log_weights = prior.log_prob(latent) - log_standard_normal(latent) + state.history.log_likelihood.max()
    log_evidence, error = importance_evidence(log_weights)
    samples = WeightedSamples.from_log_weights(prior.from_latent(latent), log_weights)
    return replace(
        weighed,
        samples=samples,
        log_evidence=log_evidence,
        log_evidence_error=error,
        doubts=(verdict.flat(state),),
    )
