"""Pyro handlers that give values to the sites of one run, and refuse sites that cannot have any."""

from collections.abc import Callable
from typing import Any

import torch
from pyro import distributions as pd
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch import distributions as td

from torchis.targets.pyro.joint import BATCH_DIMS, Message
from torchis.targets.pyro.supports import constraint_of, unwrap
from torchis.targets.returns import Refusal


class Run(Messenger):
    """Collects the sites of one run, has the discrete ones enumerated and gives the others values."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, Message] = {}
        self.latent: list[str] = []

    def value(self, site: Message) -> Tensor:
        """The value to give a continuous latent site."""
        raise NotImplementedError

    def meet(self, site: Message) -> None:
        """Note a latent site, continuous or discrete, before it has a value."""
        self.latent.append(site["name"])

    def finish(self) -> None:
        """Check the run once the model has returned."""
        raise NotImplementedError

    def derived(self) -> dict[str, Tensor]:
        return {name: site["value"].detach() for name, site in self.sites.items() if is_deterministic(site)}

    def _pyro_sample(self, site: Message) -> None:
        name, distribution = site["name"], site["fn"]
        if name in self.sites:
            raise Refusal(f"The model has two sites named {name!r}. Give each a name of its own.")
        if site["is_observed"] and not isinstance(site["value"], Tensor):
            raise Refusal(
                f"The data of the site {name!r} are of type {type(site['value']).__name__}. "
                "Convert them with torch.as_tensor."
            )
        if site_is_subsample(site) or site["is_observed"] or is_delta(distribution):
            return
        if not isinstance(distribution, td.Distribution):
            raise Refusal(
                f"The site {name!r} has no density. Give it a distribution from pyro.distributions."
            )
        if not site_shape(site).numel():  # Such as the missing values of complete data.
            return
        self.meet(site)
        if not constraint_of(distribution).is_discrete:
            site["value"] = self.value(site)
        elif distribution.has_enumerate_support:
            site["infer"].update(enumerate="parallel", expand=False, num_samples=None)
        else:
            raise Refusal(
                f"The site {name!r} is discrete, and its values cannot be listed, so it cannot be summed "
                "out. If it is data, give it obs=. Otherwise use a Categorical over the values that matter, "
                "and pyro.plate in place of to_event."
            )

    def _pyro_post_sample(self, site: Message) -> None:
        if not site_is_subsample(site):
            self.sites[site["name"]] = site
        elif len(site["value"]) < site["fn"].size:
            raise Refusal(
                f"The plate {site['name']!r} subsamples its data, which makes the likelihood random and the "
                "evidence wrong. Leave out `subsample_size` and `subsample`."
            )


class Evaluation(Run):
    """A run at a given point, which must meet the latent sites that the set-up run met."""

    def __init__(self, shapes: dict[str, torch.Size], choose: Callable[[str, Any], Tensor]) -> None:
        super().__init__()
        self._shapes, self._choose = shapes, choose

    def value(self, site: Message) -> Tensor:
        return self._choose(site["name"], site["fn"])

    def meet(self, site: Message) -> None:
        super().meet(site)
        if site_shape(site) != self._shapes.get(site["name"]):
            raise self._refusal(site["name"])

    def finish(self) -> None:
        if missing := [name for name in self._shapes if name not in self.latent]:
            raise self._refusal(missing[0])

    def _refusal(self, name: str) -> Refusal:
        return Refusal(
            f"The site {name!r} comes and goes, or changes shape, from run to run. Sample every site on "
            "every run, and choose between them with torch.where."
        )


def site_shape(site: Message) -> torch.Size:
    """The shape of a site's value, without the dimensions that list the values of discrete parents."""
    batch = site["fn"].batch_shape
    if len(batch) > BATCH_DIMS:
        plates = [-frame.dim for frame in site["cond_indep_stack"] if frame.vectorized]
        kept = max([0, *plates, *(dim for dim in range(1, BATCH_DIMS + 1) if batch[-dim] > 1)])
        batch = batch[len(batch) - kept :]
    return torch.Size((*batch, *site["fn"].event_shape))


def is_deterministic(site: Message) -> bool:
    return bool(site["infer"].get("_deterministic"))


def is_delta(distribution: Any) -> bool:
    return isinstance(distribution, td.Distribution) and isinstance(unwrap(distribution)[0], pd.Delta)
