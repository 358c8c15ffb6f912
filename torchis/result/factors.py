"""A prior as independent factors on a result's columns, so that some can be exchanged for others."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchis.core.labels import listed
from torchis.core.layout import Layout
from torchis.targets import Target
from torchis.targets.prior import Prior, read_prior

_REACH = 4.0  # In prior sds. A run's first points and its climbs cover no more.


@dataclass(frozen=True)
class Group:
    """The `columns` of one factor of a prior, with `dim` degrees of freedom.

    Attributes:
        stands_in: Whether the true prior is hidden in the likelihood, as for some Pyro sites.
    """

    columns: list[int]
    dim: int
    stands_in: bool


@dataclass(frozen=True)
class Factor:
    """The block `name` of a `prior`, whose columns lie at these `places` among a result's."""

    prior: Prior
    places: list[int]
    name: str

    @property
    def group(self) -> Group:
        block = self.prior.blocks[self.name]
        return Group(self.places[self.prior.columns[self.name]], block.dim, block.stands_in)


@dataclass(frozen=True)
class PriorRecord:
    """What `with_prior` needs of a result's prior. It is all numbers, so it can be saved.

    Attributes:
        groups: One for each of `G` factors.
        log_densities: Each factor's, at the `samples` and then at the `evaluated` points, `(n, G)`.
        explored: The range of each column that the run could have reached, `(D, 2)`.
        model_width: How many of the columns are the model's. The rest are nuisance parameters.
        log_share: The log of the share of the prior that its constraint allows, if it has one.
    """

    groups: list[Group]
    log_densities: Tensor
    explored: Tensor
    model_width: int
    log_share: float | None = None


def factors_of(prior: Prior, places: Iterable[int]) -> list[Factor]:
    places = list(places)
    return [Factor(prior, places, name) for name in prior.blocks]


def log_densities(factors: list[Factor], points: Tensor) -> Tensor:
    """Each factor's log-density in the user's parameters: `(n, D)` to `(n, G)`."""
    priors = {factor.prior: factor.places for factor in factors}
    values = {prior: prior.log_densities(points[:, places]) for prior, places in priors.items()}
    return torch.stack([values[factor.prior][factor.name] for factor in factors], 1)


def reach_of(prior: Prior, device: torch.device) -> Tensor:
    """The range of each column that holds all but a trace of a prior, `(D, 2)`."""
    axes = torch.eye(prior.dim, dtype=torch.float64, device=device)
    axes = torch.cat([axes, axes.sum(0, keepdim=True)])
    points = prior.from_latent(_REACH * torch.cat([axes, -axes]))
    return torch.stack([points.nan_to_num(torch.inf).amin(0), points.nan_to_num(-torch.inf).amax(0)], 1)


def read_new_prior(given: Any, layout: Layout, model_width: int) -> tuple[Prior, list[int]]:
    """A prior in any usual form, and the columns of a result that it is for."""
    if isinstance(given, Target | Mapping):
        prior = given.prior if isinstance(given, Target) else read_prior(given)
        columns = []
        for name, shape in prior.layout.shapes.items():
            if len(own := layout.columns(name)) != torch.Size(shape).numel():
                raise ValueError(
                    f"The new prior of {name} has shape {shape}, but it has {len(own)} element(s)."
                )
            columns += own
        if len(set(columns)) < len(columns):
            raise ValueError(f"The new prior names a parameter twice: {listed(prior.layout.shapes)}.")
        return prior, columns
    prior = read_prior(list(given) if isinstance(given, Iterable) else given)
    if prior.layout.width not in (layout.width, model_width):
        raise ValueError(
            f"The new prior has {prior.layout.width} column(s), but the parameters are "
            f"{listed(layout.names)}. Give an entry for each, or a dict of those that change."
        )
    return prior, list(range(prior.layout.width))
