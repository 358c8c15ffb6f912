"""A Cobaya model as a target."""

import logging
from typing import Any, Literal

from cobaya.model import Model

from torchis.interop.cobaya_model import Halves, Plan, load_model
from torchis.targets import ForwardTarget, Target

_LOG = logging.getLogger("torchis")


def from_cobaya(
    info: Any, *, outputs: bool | None = None, on_failure: Literal["raise", "impossible"] = "raise"
) -> Target:
    """The posterior of a Cobaya input. It needs the `cobaya` extra.

    Two calls of the theory test whether its products can be handed back to the likelihoods. If so, the
    target is a `ForwardTarget` of those, and the likelihoods' own parameters cost no calls. Otherwise it is a
    `Target` of the log-likelihood. The logger `"torchis"` says which, and why.

    Args:
        info: A dict, a YAML file or its text, or a Cobaya `Model`.
        outputs: `False` always uses the log-likelihood, with no test. `True` raises if the test fails.
        on_failure: As for `Target`. An error that Cobaya itself catches is an impossible point either way.

    Example:
        >>> info = {"likelihood": {"bell": "lambda x: -x**2 / 2"}, "params": {"x": {"prior": [-9, 9]}}}
        >>> from_cobaya(info | {"debug": logging.ERROR}).names
        ['x']
    """
    halves = Halves(info if isinstance(info, Model) else load_model(info))
    choose_plan(halves, outputs)
    return as_target(halves, on_failure)


def choose_plan(halves: Halves, outputs: bool | None) -> None:
    if outputs is False:
        halves.plan = Plan("`outputs` is False")
        return
    halves.split()
    if outputs and halves.plan.reason:
        raise ValueError(f"The theory's products cannot be emulated: {halves.plan.reason}. Unset `outputs`.")


def describe(halves: Halves) -> str:
    if halves.plan.reason:
        return f"the log-likelihood, as {halves.plan.reason}"
    return f"the theory's products, so these parameters cost no calls: {', '.join(halves.nuisance) or 'none'}"


def as_target(halves: Halves, on_failure: Any) -> Target:
    _LOG.info("Emulating %s.", describe(halves))
    model = halves.model
    prior = dict(zip(model.prior.params, model.prior.pdf, strict=True))
    periodic = [
        name for name, info in model.parameterization.sampled_params_info().items() if info.get("periodic")
    ]
    if halves.plan.reason:
        return Target(halves.whole, prior, periodic=periodic, on_failure=on_failure)
    return ForwardTarget(
        halves.theory,
        {name: prior[name] for name in halves.slow},
        log_likelihood=halves.likelihood,
        nuisance={name: prior[name] for name in halves.nuisance},
        periodic=periodic,
        on_failure=on_failure,
    )
