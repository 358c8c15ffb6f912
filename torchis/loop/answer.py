"""From the state of a run to its estimate."""

import math
from dataclasses import replace

import torch

from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate
from torchis.core.history import GIVEN
from torchis.core.samples import WeightedSamples
from torchis.core.values import full_depth
from torchis.diagnostics.verdict import NO_FINITE_VALUE
from torchis.loop.contradiction import contradictions
from torchis.loop.record import Record
from torchis.parts import Feature, RunState
from torchis.proposals import Proposal
from torchis.weights import WeightSolver

STALLED = Doubt(
    "stalled",
    "The proposal keeps choosing points that are known or impossible.",
    "Reparametrise if the posterior is as narrow as rounding errors, or use another proposal.",
)
_NO_VALUES = Doubt("unchecked", "No value has come back yet.", "Call `run`, or `ask` and `tell`.")
_ALL_FAILED = Doubt(
    NO_FINITE_VALUE.name,
    "Every call failed, so the fault probably lies in the likelihood's code.",
    "Run with on_failure='raise' to see the error. Use a new `directory`, since this one keeps the failures.",
)
_BEYOND_PRIOR = Doubt(
    "beyond_prior",
    "The best point lies so far out in the prior's tail that its quantiles have run out of digits.",
    "The data conflict with the prior: widen it, or check the units.",
)
_ONLY_GIVEN = Doubt(
    "only_given_points",
    "Every value so far was given or comes from a run that chose other points, so none has a weight.",
    "Run on, with a larger budget if this one is spent.",
)


@torch.no_grad()
def answer(
    proposal: Proposal, solver: WeightSolver, state: RunState, overtaken: int, record: Record
) -> Estimate:
    """The solver's estimate as the proposal amends it, with the doubts that only the loop can have."""
    history = state.history
    if not history.log_density.isfinite().any():
        nothing = WeightedSamples(history.points[:0])
        doubt = _NO_VALUES if not len(history) else _ALL_FAILED if history.failed.all() else NO_FINITE_VALUE
        return Estimate(nothing, nothing, math.nan, math.nan, (doubt,))
    weighed = proposal.weighable(state)
    if state.surrogate is not None and Feature.SCORE in solver.needs:
        weighed = replace(weighed, score=state.surrogate.score(weighed.latent))
    estimate = proposal.review(solver.estimate(weighed), state)
    doubts = estimate.doubts
    if history.labelled(GIVEN.label).all():
        doubts = tuple(_ONLY_GIVEN if doubt == NO_FINITE_VALUE else doubt for doubt in doubts)
    if state.target.prior.out_of_reach(history.latent[history.log_density.argmax()]):
        doubts = (_BEYOND_PRIOR, *doubts)
    doubts = (*contradictions(record), *doubts, *_overlooked(state))
    if overtaken:
        reason = (
            f"{overtaken} weighted points are still out while later ones are back, which favours fast calls."
        )
        doubts += (Doubt("pending_calls", reason, "Tell their values, or call `run` to evaluate them."),)
    return replace(estimate, doubts=doubts)


def _overlooked(state: RunState) -> tuple[Doubt, ...]:
    """Given points have no weight, but one far above all others shows a mode that the answer lacks."""
    history, given = state.history, state.history.labelled(GIVEN.label)
    if given.all() or not given.any():
        return ()
    lead = history.log_density[given].max() - history.log_density[~given].max()
    if not lead > full_depth(state.dim) + 3 * history.noise.max():
        return ()
    reason = f"A given point's log-density is {lead:.3g} above that of any point that this run chose."
    remedy = "Check that its value is of this likelihood. Then run on, or use `sample`, which climbs from it."
    return (Doubt("missed_given_point", reason, remedy),)
