"""The main job in one call."""

from os import PathLike
from typing import Any, Unpack

from torch import Tensor

from torchis.acquisition import Acquisition
from torchis.core.tensors import Device
from torchis.loop import AdaptiveLoop, LoopOptions
from torchis.loop.assembly import check_target
from torchis.loop.method import stores_options
from torchis.loop.progress import Callback
from torchis.loop.workers import Workers
from torchis.proposals.default.proposal import DEFAULT_ACCURACY, ClimbRefineCheck
from torchis.result import Result
from torchis.surrogates import ForwardSurrogate, Surrogate
from torchis.surrogates.gaussian_process import MOST_CALLS, GaussianProcess
from torchis.targets import Target
from torchis.targets.target import TargetOptions

_CALLS_PER_AXIS = 200  # Times d + 2: a ceiling, under which a search for modes can finish.
_CALLS_SPENT_PER_AXIS = 50  # With `accuracy=0` the budget is no ceiling, since all of it is spent.
_NOISY = 3  # Noisy values take so many times the calls.


def sample(
    log_likelihood: Any,
    prior: Any = None,
    *,
    budget: int | None = None,
    seed: int | None = None,
    accuracy: float | None = None,
    guess: Any = None,
    search_effort: float | None = None,
    effective_size: int | None = None,
    acquisition: Acquisition | None = None,
    surrogate: Surrogate | None = None,
    progress: bool = True,
    callback: Callback | None = None,
    batch_size: int | None = None,
    workers: Workers = None,
    time_limit: float | None = None,
    directory: str | PathLike[str] | None = None,
    evaluations: Any = None,
    device: Device = "cpu",
    **target_options: Unpack[TargetOptions],
) -> Result:
    """The posterior, its evidence and a verdict, from few calls of a slow likelihood.

    Args:
        log_likelihood: A function of one point, `(D,)`, or a whole `Target`, such as a `ForwardTarget` or a
            `PyroTarget`. Where it has a model's outputs, those are emulated, which takes far fewer calls.
        prior: With a function: a list or dict of `(low, high)` pairs and SciPy or torch distributions.
        budget: The most calls to make. The default is `200 (d + 2)`, times three with noise, times the
            `search_effort`, plus twice the `effective_size`, and at most 5,000. With `accuracy=0`, which
            spends it all, 50 takes the place of 200. A stored run keeps its own.
        seed: One seed gives one answer.
        accuracy: Stop once a check puts the emulator's error in log-density below this: from 1, which
            is rough, down to 0, which spends the whole budget. The default is 0.25.
        guess: A value or a plausible `(low, high)` range for each parameter, in a list, or for some of
            them, in a dict. A wrong guess costs only calls.
        search_effort: Search this many times harder for other modes, such as 3.
        effective_size: Then draw on from the frozen emulator until the true importance weights count for this
            many points. `result.evaluated` and the evidence then owe nothing to the emulator's accuracy.
        acquisition: Chooses among the candidates while the emulator is refined.
        surrogate: Takes the place of `GaussianProcess`, or of `ForwardSurrogate` for a target with outputs.
        progress: Show a progress bar, in a terminal or a notebook.
        callback: Gets the loop after each update. If it returns `True`, the run stops.
        batch_size: Points to evaluate between updates. With none, each step chooses its own.
        workers: A number of local processes, a `concurrent.futures` executor, a pool (`multiprocessing`,
            schwimmbad) or a Dask client.
        time_limit: The seconds that a worker may spend on one call.
        directory: Record every evaluation here. Running again with it resumes, with the stored options.
        evaluations: Earlier work to start from: a `Result`, a run's directory, or points, `(n, D)`, and
            their log-likelihoods, `(n,)`.
        device: Where the emulator and its draws live.
        **target_options: With a function, the keywords of `Target`: `names`, `vectorized`, `inputs`,
            `noise`, `periodic` and `on_failure`.

    Example:
        >>> result = sample(lambda x: -0.5 * (x[0] - 1) ** 2, [(-9, 9)], seed=0, progress=False)
        >>> round(float(result.samples.mean), 1), round(result.log_evidence, 1), result.reliable
        (1.0, -2.0, True)
    """
    target = _as_target(log_likelihood, prior, target_options)
    loop = default(
        target,
        accuracy=accuracy,
        guess=guess,
        search_effort=search_effort,
        effective_size=effective_size,
        acquisition=acquisition,
        surrogate=surrogate,
        budget=budget,
        seed=seed,
        device=device,
        directory=directory,
        evaluations=evaluations,
    )
    if budget is None:
        assert isinstance(loop.proposal, ClimbRefineCheck)
        calls = _CALLS_PER_AXIS if loop.proposal.accuracy else _CALLS_SPENT_PER_AXIS
        usual = calls * (target.dim + 2) * (_NOISY if target.noise else 1) * loop.proposal.search_effort
        loop.suggest_budget(min(int(usual) + 2 * (loop.proposal.effective_size or 0), MOST_CALLS))
    return loop.run(
        budget,
        batch_size=batch_size,
        workers=workers,
        time_limit=time_limit,
        progress=progress,
        callback=callback,
    )


@stores_options
def default(
    target: Target,
    *,
    accuracy: float | None = None,
    guess: Any = None,
    search_effort: float | None = None,
    effective_size: int | None = None,
    acquisition: Acquisition | None = None,
    surrogate: Surrogate | None = None,
    **loop_options: Unpack[LoopOptions],
) -> AdaptiveLoop:
    """The loop that `sample` runs, to drive by hand.

    Args:
        target: The problem.
        accuracy: As for `sample`.
        guess: As for `sample`.
        search_effort: As for `sample`.
        effective_size: As for `sample`.
        acquisition: As for `sample`.
        surrogate: As for `sample`.
        **loop_options: As for `AdaptiveLoop`. Give a `budget`, so that calls are kept for the last check.

    Example:
        >>> loop = default(Target(lambda x: -0.5 * x @ x, [(-9, 9)] * 2), budget=100, seed=0)
        >>> while not loop.done:
        ...     points = loop.ask()
        ...     loop.tell(points, -0.5 * points.square().sum(1))
        >>> loop.result().reliable
        True
    """
    check_target(target)
    proposal = ClimbRefineCheck(
        acquisition,
        accuracy=DEFAULT_ACCURACY if accuracy is None else accuracy,
        guess=guess,
        search_effort=1 if search_effort is None else search_effort,
        effective_size=effective_size,
    )
    if surrogate is None:
        surrogate = GaussianProcess() if target.comparison is None else ForwardSurrogate()
    return AdaptiveLoop(target, proposal=proposal, surrogate=surrogate, **loop_options)


def _as_target(log_likelihood: Any, prior: Any, options: TargetOptions) -> Target:
    if unknown := set(options) - set(TargetOptions.__annotations__):
        raise TypeError(f"sample() got an unexpected keyword argument {unknown.pop()!r}")
    if not isinstance(log_likelihood, Target):
        if prior is None:
            raise ValueError(
                "A function needs a prior, such as [(0, 1), (-5, 5)]. For a bare density use "
                "torchis.Target.from_density, and for a Pyro model torchis.PyroTarget."
            )
        if isinstance(prior, Tensor) and prior.ndim == 1:
            raise ValueError(
                "The prior is a row of numbers, which would fix every parameter. If these are the data of a "
                "Pyro model, write sample(torchis.PyroTarget(model, data))."
            )
        return Target(log_likelihood, prior, **options)
    if given := ["prior"] * (prior is not None) + list(options):
        raise ValueError(f"A Target already has its {', '.join(given)}. Set that where the Target is made.")
    return log_likelihood
