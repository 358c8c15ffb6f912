"""A Pyro model's observed sites as a comparison: the outputs are their distributions' parameters."""

import copy
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from typing import Self

import torch
from torch import Tensor

from torchis.core.history import History
from torchis.core.random import borrowed_torch_generator
from torchis.targets.comparison import MOST_OUTPUTS, OUTPUT, Comparison, chunk_rows
from torchis.targets.entries import in_float64
from torchis.targets.errors import scoring
from torchis.targets.forward.jacobians import JACOBIAN, Slopes, check_entries
from torchis.targets.pyro.first_run import FirstRun
from torchis.targets.pyro.joint import Message, is_summed, log_joint, site_log_prob
from torchis.targets.pyro.reference import Reference, Values
from torchis.targets.pyro.runs import is_delta, is_deterministic
from torchis.targets.pyro.tape import Expression
from torchis.targets.pyro.terms import ROUNDING, SPREADS, Path, Term, Unfit

# The prior's density over its reference's, in the log, and how much of that may be rounding.
Ratios = Mapping[str, tuple[Tensor, float]]
# What a distribution that cannot be built again, or not in batches, may raise.
_REBUILDING_ERRORS = (Unfit, AssertionError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)
_FEW_STEPS = 2  # For a parameter that is no spread. A longer expression is the model itself.
_MOST_LAYOUTS = 256  # That are tried on a stored run.


class SiteComparison(Comparison):
    """Scores the observed sites with no run of the model.

    A last output is the log of the prior over its reference, where the two may differ. A site that was seen
    to give only parameters such as an sd is taken for a nuisance parameter, and they are replayed from it.
    Each run checks those, and the loop's probes check that the site moves no output.

    Attributes:
        nuisance: The latent axes of each such site.
    """

    nuisance: dict[str, range]
    _priors: list[Term]  # Of the nuisance sites whose reference may not be their prior.
    _corrected: set[str]  # The other such sites.
    _carried: list[int]
    _width: int
    slopes: Slopes | None = None  # Where the calls give Jacobians.

    def __init__(self, first: FirstRun, reference: Reference, ratios: Ratios) -> None:
        tape, sites, self._reference, self._axes = first.tape, reference.sites, reference, reference.axes
        observed = _observed(first.sites, reference)
        varying = (
            [s["value"], s["mask"], s["scale"], getattr(s["fn"], "_mask", 0)] for s in observed.values()
        )
        if not observed or any(map(is_summed, first.sites.values())) or tape.freeze(list(varying)).parents:
            raise Unfit
        self._data = [Term(site, tape) for site in observed.values()]
        self._inexact = {name for name, (ratio, rounding) in ratios.items() if abs(ratio) > rounding}
        self._inexact |= first.after_hiding | {name for name, site in sites.items() if site.stands_in}
        self._hidden, self._entangled, self._own_terms = bool(tape.hidden), set(tape.hidden), {}
        for name, site in sites.items():
            if parents := tape.freeze(first.sites[name]["fn"]).parents | site.parents:
                self._entangled |= parents | {name}
            with suppress(*_REBUILDING_ERRORS):
                self._own_terms[name] = Term(first.sites[name], tape)
        self.stored = tuple(
            next(key for i in itertools.count() if (key := name + "_" * i) not in first.sites)
            for name in (OUTPUT, JACOBIAN)
        )

    @classmethod
    def layouts(cls, first: FirstRun, reference: Reference, ratios: Ratios) -> list["SiteComparison"]:
        """One that trusts the tape, then one that does not; each if it gives Pyro's density for a batch."""
        found: dict[int, SiteComparison] = {}
        with suppress(*_REBUILDING_ERRORS):
            blank, observed = cls(first, reference, ratios), _observed(first.sites, reference).values()
            exact = [{**s, "fn": in_float64(s["fn"]), "value": in_float64(s["value"])} for s in observed]
            total = log_joint(exact) + sum(ratio for ratio, _ in ratios.values())
            for wary in False, True:
                with suppress(*_REBUILDING_ERRORS):
                    layout = blank._laid_out(blank._candidates(wary), wary)
                    if layout._gives(layout._read(first.sites, first.point, ratios)[0], first.point, total):
                        found.setdefault(layout._width, layout)
        return list(found.values())

    def recalled(self, outputs: Tensor, point: Values, value: Tensor) -> Self:
        """The layout in which one stored run's `outputs` give its `value`. It may be an earlier release's."""
        free = [name for name in self._axes if name not in self._entangled]
        subsets = (
            set(some) for count in range(len(free) + 1) for some in itertools.combinations(free, count)
        )
        variants = ((self._candidates(wary) ^ some, wary) for some in subsets for wary in (False, True))
        for variant in itertools.chain([None], itertools.islice(variants, _MOST_LAYOUTS)):
            with suppress(*_REBUILDING_ERRORS):
                layout = self._laid_out(*variant) if variant else self
                if outputs.shape == (layout._width,) and layout._gives(outputs, point, value):
                    return layout
        return self

    def reached_by(self, sites: Set[str]) -> Self:
        """With these `nuisance` sites among the model's. Their latent values follow the stored outputs."""
        carried = [axis for name, axes in self.nuisance.items() if name in sites for axis in axes]
        if carried == self._carried:
            return self
        other = copy.copy(self)
        other._carried = carried
        other.model_axes = tuple(sorted({*self.model_axes} - {*self._carried} | {*carried}))
        return other

    def with_slopes(self) -> Self:
        check_entries(self._width, self._reference.layout.width)
        other = copy.copy(self)
        other.slopes = Slopes(self._reference)
        return other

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
            stored = history.latent.new_full((len(history), self._width), torch.nan)
        if not self._carried:
            return stored
        return torch.cat([stored, history.latent[:, self._carried] + 0 * stored[:, :1]], 1)

    def jacobians(self, history: History) -> Tensor | None:
        if self.slopes is None:
            return None
        (n, dim), stored = history.latent.shape, history.derived.get(self.stored[1])
        if stored is None or stored.shape[1] != self._width:
            stored = history.latent.new_full((n, self._width, history.points.shape[1]), torch.nan)
        carried = torch.eye(dim, dtype=stored.dtype, device=stored.device)[self._carried].expand(n, -1, -1)
        slopes = torch.cat([self.slopes.to_latent(stored, history.latent), carried], 1)[..., self.model_axes]
        return slopes.where(slopes.isfinite().all(2, keepdim=True).all(1, keepdim=True), torch.nan)

    def log_likelihood(self, outputs: Tensor, latent: Tensor) -> Tensor:
        if not len(outputs):
            return outputs.new_empty(0)
        return torch.cat([self._scores(*chunk) for chunk in self._chunks(outputs, latent)])

    def pointwise(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        return self._by_datum(Term.pointwise, outputs, latent)

    def standardised(self, outputs: Tensor, latent: Tensor, data: Tensor) -> Tensor | None:
        sets = dict(zip(self._data, data.split([term.data.numel() for term in self._data], 1), strict=True))

        def residuals(term: Term, some: Tensor, values: Values) -> Tensor | None:
            own, sets[term] = sets[term][: len(some)], sets[term][len(some) :]  # The chunks come in order.
            return scoring.standardised(term.distribution(some, values), own.reshape(-1, *term.shape))

        return self._by_datum(residuals, outputs, latent)

    def replicate(self, outputs: Tensor, latent: Tensor, seed: int) -> Tensor | None:
        def draw(term: Term, outputs: Tensor, values: Values) -> Tensor:
            distribution = term.distribution(outputs, values)
            batch = term.shape[: len(term.shape) - len(distribution.event_shape)]
            return distribution.expand((len(outputs), *batch)).sample()

        with borrowed_torch_generator(seed):
            return self._by_datum(draw, outputs, latent)

    def expected(self, outputs: Tensor, latent: Tensor) -> Tensor | None:
        means = self._by_datum(lambda term, *rows: term.distribution(*rows).mean, outputs, latent)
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
        return torch.cat(sds) if sum(map(len, sds)) == self._width and not self._carried else None

    def _candidates(self, wary: bool) -> set[str]:
        """The sites that were seen in the data's parameters, and only in those that may be replayed."""
        # Once a value has left torch, what looks like a constant factor is often the model's output.
        steps = 0 if wary or self._hidden else _FEW_STEPS
        seen, bound = set[str](), set(self._entangled)
        for path, expression in self._expressions():
            short = len(expression.parents) == 1 and expression.steps <= steps
            (seen if short or (path[-1] in SPREADS and not wary) else bound).update(expression.parents)
        return seen - bound

    def _expressions(self) -> list[tuple[Path, Expression]]:
        return [(path, one.expression) for term in self._data for path, one in term.parameters.items()]

    def _laid_out(self, candidates: set[str], wary: bool) -> Self:
        """A copy whose outputs are the parameters that may vary with sites other than the `candidates`."""
        inexact = set(self._axes) if wary else self._inexact
        names = [n for n in self._axes if n in candidates and (n in self._own_terms or n not in inexact)]
        free = set(names[len(names) == len(self._axes) :])  # Something must be left to emulate.
        while bound := free & {
            name for _, e in self._expressions() if e.lost or not e.parents <= free for name in e.parents
        }:
            free -= bound
        other, width = copy.copy(self), 0
        other.nuisance = {name: axes for name, axes in self._axes.items() if name in free}
        other.model_axes = tuple(axis for name in self._axes if name not in free for axis in self._axes[name])
        priors = [self._own_terms[name] for name in other.nuisance if name in inexact]
        other._data, other._priors = copy.deepcopy((self._data, priors))
        for term in other._data + other._priors:
            for parameter in term.parameters.values():
                parents, parameter.columns = parameter.expression.parents, None
                if not parents <= free or (not parents and (wary or self._hidden) and not parameter.is_count):
                    parameter.columns = slice(width, width := width + parameter.value.numel())
        other._corrected, other._carried = inexact - free, []
        other._width = width + bool(other._corrected)
        if not width or other._width > MOST_OUTPUTS:
            raise Unfit
        return other

    def _gives(self, outputs: Tensor, point: Values, value: Tensor) -> bool:
        values = {name: point[name].expand(3, *point[name].shape) for name in self.nuisance}
        scores = self._scores(outputs.expand(3, -1), values)
        return torch.allclose(scores, value, rtol=ROUNDING, atol=ROUNDING)

    def _read(self, sites: Mapping[str, Message], point: Values, ratios: Ratios) -> tuple[Tensor, Tensor]:
        values = {name: point[name].detach()[None] for name in self.nuisance}
        exact = set(ratios) - self._corrected - {term.name for term in self._priors}
        if set(_observed(sites, self._reference)) != {term.name for term in self._data}:
            raise Unfit
        if any(abs(ratios[name][0]) > ratios[name][1] for name in exact):
            raise Unfit
        outputs = torch.zeros(self._width, dtype=torch.float64, device="cpu")
        for term in self._data + self._priors:
            term.read(sites[term.name], values, outputs)
        if self._corrected:
            outputs[-1] = sum(ratios[name][0] for name in sorted(self._corrected))
        if not outputs.isfinite().all():
            raise Unfit
        return outputs, self._scores(outputs.detach()[None], values)[0]

    def _chunks(self, outputs: Tensor, latent: Tensor) -> Iterator[tuple[Tensor, Values]]:
        """Some rows of outputs at a time, with their nuisance values."""
        if self._carried:
            latent = latent.clone()
            latent[:, self._carried] = outputs[:, self._width :]
        sites, values = self._reference.sites, {}
        for name, axes in self.nuisance.items():
            flat = sites[name].roughly_from_latent(latent[:, axes.start : axes.stop].cpu())
            values[name] = flat.reshape(len(latent), *sites[name].shape)
        sizes = [one.value.numel() for term in self._data for one in term.parameters.values()]
        size = chunk_rows(max(sum(term.data.numel() for term in self._data), *sizes))
        for start in range(0, len(outputs), size):
            yield outputs[start : start + size], {k: v[start : start + size] for k, v in values.items()}

    def _scores(self, outputs: Tensor, values: Values) -> Tensor:
        total = outputs[:, self._width - 1] if self._corrected else outputs.new_zeros(len(outputs))
        for term in self._data + self._priors:
            total = total + term.log_prob(outputs, values).reshape(len(outputs), -1).sum(1)
        for term in self._priors:
            total = total - self._reference.sites[term.name].log_references(values).to(total)
        return total.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _by_datum(
        self, function: Callable[..., Tensor | None], outputs: Tensor, latent: Tensor
    ) -> Tensor | None:
        def columns(term: Term, some: Tensor, values: Values) -> Tensor:
            if (found := function(term, some, values)) is None:
                raise NotImplementedError
            found = found.to(some).expand(len(some), *term.shape)
            return found.where(term.present.to(some.device), torch.nan).reshape(len(some), -1)

        try:
            chunks = self._chunks(outputs, latent)
            return torch.cat([torch.cat([columns(term, *each) for term in self._data], 1) for each in chunks])
        except NotImplementedError:
            return None


def _observed(sites: Mapping[str, Message], reference: Reference) -> dict[str, Message]:
    """The sites with a density that is no prior. A reparametrised one is a point mass, which adds nothing."""
    return {
        name: site
        for name, site in sites.items()
        if not (name in reference.sites or is_deterministic(site) or is_summed(site))
        and (site_log_prob(site).any() if is_delta(site["fn"]) else site["is_observed"])
    }
