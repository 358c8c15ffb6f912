"""Bandit importance sampling."""

from typing import Unpack

from torchis.acquisition import Acquisition
from torchis.loop import AdaptiveLoop, LoopOptions
from torchis.loop.assembly import check_target
from torchis.loop.method import stores_options
from torchis.proposals import Proposal
from torchis.proposals.candidate_pool import CandidatePool
from torchis.surrogates import Surrogate
from torchis.surrogates.cube_gp import CubeGP
from torchis.surrogates.links import Link
from torchis.targets import Target
from torchis.weights import WeightSolver


@stores_options
def bis(
    target: Target,
    *,
    pool_size: int = 2048,
    source: str | Proposal = "halton",
    initial: int | None = None,
    link: str | Link | None = None,
    acquisition: Acquisition | None = None,
    surrogate: Surrogate | None = None,
    plug_in: bool = False,
    weight_solver: WeightSolver | None = None,
    **loop_options: Unpack[LoopOptions],
) -> AdaptiveLoop:
    """Bandit importance sampling: evaluate only those points of a large sample that will carry weight.

    From Matsubara, Duncan, Cotter and Zygalakis, *Sampling as Bandits*. It takes up to 10 parameters
    and 2,000 calls, and suits a posterior that fills a thousandth of the prior or more.

    Args:
        target: The problem.
        pool_size: How many candidates are ranked at each step.
        source: Where they come from: `"halton"`, `"sobol"`, or a proposal with a known density.
        initial: How many points to take unranked at the start: 10 up to two parameters, else 10 for each.
        link: What the GP models: `"log"`, `"linear"`, `"sqrt"`, `"soft_log"` or a `Link`. The default is
            `"log"`, or `"soft_log"` for a noisy target.
        acquisition: Ranks the candidates. The default is `UpperJensenBound`.
        surrogate: Takes the place of `CubeGP(link=link)`.
        plug_in: Make `result.samples` the density of the GP's mean, not the evaluated points.
        weight_solver: Takes the place of the self-normalised importance weights.
        **loop_options: For `AdaptiveLoop`: `seed`, `budget`, `device`, `directory` and `evaluations`.

    Example:
        >>> target = Target(lambda x: -0.5 * (x[0] - 3) ** 2, [(-20, 20)])
        >>> result = bis(target, pool_size=256, seed=0).run(budget=60, batch_size=10)
        >>> result.reliable, round(float(result.samples.mean), 1)
        (True, 3.0)
    """
    check_target(target)
    if surrogate is None:
        surrogate = CubeGP(link=link or ("soft_log" if target.noise else "log"))
    elif link is not None:
        raise ValueError("`link` sets up the default surrogate. Give it to your own, as in CubeGP(link=...).")
    pool = CandidatePool(acquisition, size=pool_size, source=source, initial=initial, plug_in=plug_in)
    return AdaptiveLoop(
        target, proposal=pool, surrogate=surrogate, weight_solver=weight_solver, **loop_options
    )
