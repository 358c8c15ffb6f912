"""A Pyro model's observed sites as a comparison: the outputs are their distributions' parameters."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.random import borrowed_torch_generator
from torchis.targets.comparison import MOST_OUTPUTS, OUTPUT, Comparison, chunk_rows
from torchis.targets.entries import in_float64
from torchis.targets.pyro.first_run import FirstRun
from torchis.targets.pyro.joint import Message, is_summed, log_joint
from torchis.targets.pyro.reference import Reference, Values
from torchis.targets.pyro.runs import is_deterministic
from torchis.targets.pyro.terms import ROUNDING, Term, Unfit

# The prior's density over its reference's, in the log, and how much of that may be rounding.
Ratios = Mapping[str, tuple[float, float]]
# What a distribution that cannot be built again, or not in batches, may raise.
_REBUILDING_ERRORS = (
    Unfit,
    AssertionError,
    AttributeError,
    IndexError,
    KeyError,
    RuntimeError,
    TypeError,
    ValueError,
)


class SiteComparison(Comparison):
    """Scores the observed sites with no run of the model.

    A last output is the log of the prior over its reference, where the two may differ. A site that is only a
    parameter of observed ones, such as an sd, is a nuisance parameter.
    """

    def __init__(self, first: FirstRun, reference: Reference, ratios: Ratios) -> None:
        lineage, self._reference = first.lineage, reference
        observed = _observed(first.sites)
        if any(map(is_summed, first.sites.values())) or any(
            _varies(first, site) for site in observed.values()
        ):
            raise Unfit
        self._data = [Term(site, lineage) for site in observed.values()]
        inexact = {name for name, (ratio, rounding) in ratios.items() if abs(ratio) > rounding}
        inexact |= first.after_hiding | {name for name, site in reference.sites.items() if site.stands_in}
        self._nuisance, self._priors = self._find_nuisance(first, inexact)
        self._corrected = inexact - set(self._nuisance)
        self._width = self._lay_out(bool(lineage.hidden)) + bool(self._corrected)
        if not self._data or not bool(self._corrected) < self._width <= MOST_OUTPUTS:
            raise Unfit
        edges = itertools.accumulate((site.dim for site in reference.sites.values()), initial=0)
        self._axes = dict(
            zip(reference.sites, itertools.starmap(slice, itertools.pairwise(edges)), strict=True)
        )
        own = [axes for name, axes in self._axes.items() if name not in self._nuisance]
        self.model_axes = tuple(axis for axes in own for axis in range(axes.start, axes.stop))
        self.stored = (next(key for i in itertools.count() if (key := OUTPUT + "_" * i) not in first.sites),)

    @classmethod
    def of(cls, first: FirstRun, reference: Reference, ratios: Ratios) -> "SiteComparison | None":
        """The comparison, if it can be had, and gives Pyro's own density of the set-up run for a batch."""
        try:
            comparison, point = cls(first, reference, ratios), first.point
            outputs, _ = comparison._read(first.sites, point, ratios)
            values = {name: point[name].expand(3, *point[name].shape) for name in comparison._nuisance}
            scores = comparison._scores(outputs.expand(3, -1), values)
            sites = [
                {**site, "fn": in_float64(site["fn"]), "value": in_float64(site["value"])}
                for site in _observed(first.sites).values()
            ]
            total = log_joint(sites) + sum(ratio for ratio, _ in ratios.values())
        except _REBUILDING_ERRORS:
            return None
        return comparison if torch.allclose(scores, total, rtol=ROUNDING, atol=ROUNDING) else None

    def read(
        self, sites: Mapping[str, Message], point: Values, ratios: Ratios
    ) -> tuple[Tensor, Tensor] | None:
        """One run's outputs, `(m,)`, and their log-likelihood; `None` if it is unlike the set-up run."""
        try:
            return self._read(sites, point, ratios)
        except _REBUILDING_ERRORS:
            return None

    def outputs(self, history: History) -> Tensor:
        stored = history.derived.get(self.stored[0])
        if stored is None or stored.shape[1:] != (self._width,):
            return history.latent.new_full((len(history), self._width), torch.nan)
        return stored

    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        if not len(outputs):
            return outputs.new_empty(0)
        size = chunk_rows(sum(term.data.numel() for term in self._data))
        chunks = zip(outputs.split(size), latent.split(size), strict=True)
        return torch.cat([self._scores(some, self._values(at)) for some, at in chunks])

    def pointwise(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        if not all(term.elementwise for term in self._data):
            return None
        return self._by_datum(lambda term, values: term.log_prob(outputs, values), latent)

    def replicate(self, outputs: Tensor, latent: Tensor, seed: int) -> Tensor | None:
        def draw(term: Term, values: Values) -> Tensor:
            distribution = term.distribution(outputs, values)
            batch = term.shape[: len(term.shape) - len(distribution.event_shape)]
            return distribution.expand((len(outputs), *batch)).sample()

        with borrowed_torch_generator(seed):
            return self._by_datum(draw, latent)

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        means = self._by_datum(lambda term, values: term.distribution(outputs, values).mean, latent)
        if means is None:
            return None
        present = torch.cat([term.present.flatten() for term in self._data]).to(means.device)
        return means if means[:, present].isfinite().any(0).all() else None

    @property
    def observed(self) -> dict[str, Tensor]:
        return {term.name: term.data.where(term.present, torch.nan) for term in self._data}

    @property
    def scale(self) -> Tensor | None:
        sds = [sd for term in self._data if (sd := term.known_sds()) is not None]
        return torch.cat(sds) if sum(map(len, sds)) == self._width else None

    def _find_nuisance(self, first: FirstRun, inexact: set[str]) -> tuple[list[str], list[Term]]:
        """The nuisance sites, and the priors of those whose reference may not be their prior."""
        lineage, sites = first.lineage, self._reference.sites
        entangled = set(lineage.hidden)
        for name, site in sites.items():
            if parents := lineage.parents(first.sites[name]["fn"]) | site.parents:
                entangled |= parents | {name}
        for term in self._data:
            for parameter in term.parameters.values():
                entangled |= frozenset() if parameter.direct else parameter.parents
        names, priors = [name for name in sites if name not in entangled], {}
        for name in inexact.intersection(names):
            try:
                priors[name] = Term(first.sites[name], lineage)
            except _REBUILDING_ERRORS:
                names.remove(name)
        names = names[len(names) == len(sites) :]  # Something must be left to emulate.
        return names, [priors[name] for name in names if name in priors]

    def _lay_out(self, hidden: bool) -> int:
        """Give columns to the parameters that may vary with the model's sites, and count them."""
        width = 0
        for term in self._data + self._priors:
            for parameter in term.parameters.values():
                if parameter.direct and parameter.direct.site in self._nuisance:
                    continue
                parameter.direct = None
                if parameter.parents or (hidden and not parameter.is_count):
                    parameter.columns = slice(width, width := width + parameter.value.numel())
        return width

    def _read(self, sites: Mapping[str, Message], point: Values, ratios: Ratios) -> tuple[Tensor, Tensor]:
        values = {name: point[name][None] for name in self._nuisance}
        exact = set(ratios) - self._corrected - {term.name for term in self._priors}
        if set(_observed(sites)) != {term.name for term in self._data}:
            raise Unfit
        if any(abs(ratios[name][0]) > ratios[name][1] for name in exact):
            raise Unfit
        outputs = torch.zeros(self._width, dtype=torch.float64, device="cpu")
        for term in self._data + self._priors:
            term.read(sites[term.name], values, outputs)
        if self._corrected:
            outputs[-1] = math.fsum(ratios[name][0] for name in self._corrected)
        if not outputs.isfinite().all():
            raise Unfit
        return outputs, self._scores(outputs[None], values)[0]

    def _values(self, latent: Tensor) -> Values:
        sites, values = self._reference.sites, {}
        for name in self._nuisance:
            flat = sites[name].roughly_from_latent(latent[:, self._axes[name]].cpu())
            values[name] = flat.reshape(len(latent), *sites[name].shape)
        return values

    def _scores(self, outputs: Tensor, values: Values) -> Tensor:
        total = outputs[:, -1] if self._corrected else outputs.new_zeros(len(outputs))
        for term in self._data + self._priors:
            total = total + term.log_prob(outputs, values).reshape(len(outputs), -1).sum(1)
        for term in self._priors:
            total = total - self._reference.sites[term.name].log_references(values).to(total)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _by_datum(self, function: Callable[[Term, Values], Tensor], latent: Tensor) -> Tensor | None:
        values, columns = self._values(latent), []
        for term in self._data:
            try:
                found = function(term, values).to(latent).expand(len(latent), *term.shape)
            except NotImplementedError:
                return None
            columns.append(found.where(term.present.to(latent.device), torch.nan).reshape(len(latent), -1))
        return torch.cat(columns, 1)


def _observed(sites: Mapping[str, Message]) -> dict[str, Message]:
    return {name: site for name, site in sites.items() if site["is_observed"] and not is_deterministic(site)}


def _varies(first: FirstRun, site: Any) -> bool:
    """Whether what is observed, or how much it counts, depends on a latent site."""
    return bool(
        first.lineage.parents(site["value"], site["mask"], site["scale"], getattr(site["fn"], "_mask", None))
    )
