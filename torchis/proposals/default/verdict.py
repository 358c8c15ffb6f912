"""The reasons to doubt the default method's answer."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchis.core.doubt import Doubt
from torchis.core.estimate import Estimate
from torchis.core.settings import SETTINGS
from torchis.core.values import absurd, leniency, penalised
from torchis.parts import RunState
from torchis.proposals.default.answer import Answer
from torchis.proposals.default.check import Outcome
from torchis.proposals.default.search import Search
from torchis.proposals.default.tails import TAIL
from torchis.surrogates.gaussian_process import MOST_CALLS

_MORE_CALLS = "Raise the budget; a run with a `directory` carries on where it stopped."
_EXACT = "Pass `effective_size` for a larger weighted sample; a larger budget alone cannot help."
UNCHECKED = Doubt("unchecked", "The emulator has not been tested on fresh draws.", _MORE_CALLS)
_TAIL_ERROR = 0.01  # The verdict tolerates a tail of 2.5% ± 1%...
_TAIL_ERROR_PER_MISFIT = 0.04  # ...and a finer accuracy than the default asks for less.
_DOUBT_PER_MISFIT = 1.5  # The emulator's own doubt is a bound, so it may exceed what is tolerable.
_SOLVER_GAP = 0.2  # In log evidence: a check's dozen draws give its error only roughly.
_LEAST_CHECK_EFFICIENCY = 0.3  # Its wide draws alone leave about 0.8.
_NEGLIGIBLE_FLOOR = 4.0  # Below the log evidence, a floor holds under 2% of the mass.


def check_doubts(outcome: Outcome | None, tolerance: float) -> list[Doubt]:
    """What a check holds against the emulator that it tested."""
    if outcome is None:
        return [UNCHECKED]
    if outcome.size < SETTINGS.least_check_size:
        return [replace(UNCHECKED, reason=f"The check had only {outcome.size} distinct points.")]
    doubts = []
    if not outcome.misfit < tolerance:
        reason = (
            f"On {outcome.size} fresh draws the emulator's log-density was off by about "
            f"{outcome.misfit:.2g}, where {tolerance:.2g} is tolerable."
        )
        remedy = f"{_MORE_CALLS} If that does not help, reparametrise to remove funnels and steps."
        doubts.append(Doubt("emulator_misfit", reason, remedy))
    if outcome.heavy_tailed:
        doubts.append(
            Doubt("heavy_tail", "A few of the check's points carry much of its weight.", _MORE_CALLS)
        )
    return doubts


def answer_doubts(answer: Answer, outcome: Outcome | None, names: list[str], tolerance: float) -> list[Doubt]:
    """What speaks against the emulator as it stands, now that it has learned from the check."""
    if answer.pool.ess < SETTINGS.final_size:
        reason = f"The draws from the emulator count for only {answer.pool.ess:.0f} points."
        remedy = "Reparametrise so that the posterior is less thin or curved. More calls may not help."
        return [Doubt("collapsed_inner_sample", reason, remedy)]
    doubts = []
    if answer.move > tolerance or answer.excess_shift > 0:
        reason = (
            f"Since its check the emulator has moved by {answer.move:.2g} in log-density, and by "
            f"{answer.shift:.2g} in log evidence."
        )
        doubts.append(Doubt("still_changing", reason, _MORE_CALLS))
    if outcome and outcome.ended_run:  # Its tails were its own emulator's to judge.
        return doubts
    if answer.open_axes:
        # Only where each parameter has one latent axis does an axis have a name.
        along = f" of {names[answer.open_axes[0]]}" if len(names) == answer.pool.latent.shape[1] else ""
        reason = f"A long tail{along} may go on past the outermost call."
        doubts.append(Doubt("missed_tail", reason, _MORE_CALLS))
    return doubts + _tail_doubts(answer, names, tolerance)


def _tail_doubts(answer: Answer, names: list[str], tolerance: float) -> list[Doubt]:
    doubts, (error, worst) = [], answer.tail_errors.max(0)
    allowed = min(_TAIL_ERROR, _TAIL_ERROR_PER_MISFIT * tolerance)
    if error > allowed * math.sqrt(leniency(len(names))):  # The worst of many is inflated by their own noise.
        side, column = divmod(int(worst), len(names))
        reason = (
            f"The mass {('below', 'above')[side]} the 95% interval of {names[column]} is "
            f"{TAIL:.1%} ± {float(error):.1%}, so that end is not known well."
        )
        doubts.append(Doubt("uncertain_interval", reason, _MORE_CALLS))
    elif answer.own_error > _DOUBT_PER_MISFIT * max(tolerance, SETTINGS.tolerable_misfit):
        reason = (
            f"The emulator expects errors of {answer.own_error:.2g} in its tails, where few draws test it."
        )
        doubts.append(Doubt("uncertain_interval", reason, _MORE_CALLS))
    return doubts


def search_doubts(search: Search, state: RunState) -> list[Doubt]:
    """What the search for modes left open."""
    if search.is_enough:
        return []
    ends, wanted = search.ends, search.starts_wanted
    reason = (
        f"The search for modes was cut short at {ends.starts} of {wanted} independent starts. "
        f"They led to {len(ends.basins)} peak(s), and an unseen one may hold most of the posterior."
    )
    affordable = wanted / max(ends.starts, 1) * len(state.history) < MOST_CALLS
    remedy = "a `guess` near the best fit that you know, or narrow the prior."
    return [
        Doubt(
            "search_cut_short", reason, f"{_MORE_CALLS} Or give {remedy}" if affordable else f"Give {remedy}"
        )
    ]


def value_doubts(log_evidence: float, noise: float, state: RunState) -> list[Doubt]:
    """What is odd about the values themselves. More calls mend none of these."""
    history, doubts = state.history, []
    penalties = penalised(history)
    if (wild := absurd(history)).any():
        where = state.target.layout.describe(history.points[wild][0])
        value = float(history.log_likelihood[wild][0])
        reason = f"One call gave {value:.4g}, at {where}, and a call beside it did not."
        doubts.append(
            Doubt("absurd_value", reason, "It was left out. Find its cause; more calls cannot help.")
        )
    if (
        penalties.any()
        and (level := float(history.log_likelihood[penalties].max())) > log_evidence - _NEGLIGIBLE_FLOOR
    ):
        reason = (
            f"The value {level:g} recurs and was taken for a penalty, but it is high enough to hold mass."
        )
        remedy = "Return -inf there, or narrow the prior if the floor is real. More calls cannot help."
        doubts.append(Doubt("high_penalty", reason, remedy))
    if noise >= SETTINGS.negligible_noise and not state.target.noise:
        reason = f"Calls at all but the same point gave values with an sd of {noise:.2g}."
        remedy = (
            f"Pass noise={noise:.2g} or noise='unknown', or fix the simulator's seed. More calls cannot help."
        )
        doubts.append(Doubt("undeclared_noise", reason, remedy))
    return doubts


def wrong_jacobian(name: str) -> str:
    """A note, and no doubt: the verdict rests on the values alone."""
    return f"left out, as the values contradict it in {name}. Check its sign, its units and its axes' order"


def rough(sd: float) -> Doubt:
    reason = (
        f"The log-likelihood is rough: it jumps by about {sd:.2g} over distances that no emulator resolves."
    )
    remedy = "Tighten the solver's tolerances, or pass `effective_size` for an answer that needs no emulator."
    return Doubt("rough_likelihood", reason, remedy)


def flat(state: RunState) -> Doubt:
    values = state.history.log_likelihood
    reason = f"All {int(values.isfinite().sum())} calls that gave a value gave {float(values.max()):g}."
    remedy = "Check that the likelihood uses its argument. If a peak hides on this floor, give a `guess`."
    return Doubt("flat_likelihood", reason, remedy)


def solver_doubts(estimate: Estimate, answer: Answer, wanted: int | None, noise: float) -> list[Doubt]:
    """The weight solver's doubts about the fresh draws, and its evidence against the emulator's.

    A check is small by design, so its weights are too few only if they are uneven or fewer than `wanted`.
    """
    drawn, few = estimate.evaluated, "few_effective_points"
    noisy = noise >= SETTINGS.negligible_noise and not wanted  # Noise alone makes the weights uneven.
    doubts = [doubt for doubt in estimate.doubts if doubt.name not in (few, "heavy_tail" * noisy)]
    least = wanted or _LEAST_CHECK_EFFICIENCY * len(drawn) * math.exp(-(noise**2))
    if drawn.ess < least * (1 - 1e-9):
        reason = f"The {len(drawn)} weighted points count for {drawn.ess:.1f}, short of {least:.0f}."
        doubts.append(Doubt(few, reason, _MORE_CALLS))
    gap = abs(estimate.log_evidence - answer.log_evidence)
    if gap > _SOLVER_GAP + noise**2 + 4 * math.hypot(estimate.log_evidence_error, answer.error):
        reason = f"The weight solver's log evidence is {gap:.2g} from the emulator's."
        doubts.append(Doubt("evidences_disagree", reason, _EXACT))
    return doubts


def stopped_early(doubts: Sequence[Doubt], accuracy: float) -> list[Doubt]:
    """The doubts of a run that ended with calls to spare, none of which is to raise the budget."""
    loose = accuracy > SETTINGS.tolerable_misfit
    remedy = f"Set `accuracy` below {SETTINGS.tolerable_misfit}." if loose else _EXACT
    # A search stops a little short of the budget, which is still what it lacks.
    futile = [d.remedy.startswith(_MORE_CALLS) and d.name != "search_cut_short" for d in doubts]
    return [
        replace(d, remedy=remedy) if is_futile else d for d, is_futile in zip(doubts, futile, strict=True)
    ]
