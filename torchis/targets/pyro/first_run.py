"""The set-up run, from which everything about a model's structure is learnt."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchis.core.random import Random
from torchis.core.tensors import as_float64
from torchis.targets.pyro.joint import HOW_TO_SUM, Message, check_summable, check_used, is_summed, log_joint
from torchis.targets.pyro.reference import Reference, Site
from torchis.targets.pyro.runs import Run, is_deterministic, site_shape
from torchis.targets.pyro.tape import Tape
from torchis.targets.returns import Refusal

_OPTIONS = ("noise", "periodic", "on_failure", "jacobian")
# What a tensor with an unexpected dimension leads to.
_SHAPE_ERRORS = (RuntimeError, ValueError, TypeError, IndexError, AssertionError)


class FirstRun(Run):
    """Builds each site's reference as it meets it, and gives the site a value near that one's centre."""

    def __init__(self) -> None:
        super().__init__()
        self.tape, self._random = Tape(), Random(0)
        self.after_hiding: set[str] = set()  # Sites whose priors may depend on others unseen.
        self.references: dict[str, Site] = {}
        self._rows: dict[str, Tensor] = {}

    @property
    def point(self) -> dict[str, Tensor]:
        return {name: rows[0] for name, rows in self._rows.items()}

    def value(self, site: Message) -> Tensor:
        name, distribution = site["name"], site["fn"]
        if self.tape.hidden:
            self.after_hiding.add(name)
        with self.tape.paused():
            like = _example(distribution).new_zeros(site_shape(site))
        for widened in (True,) if self.tape.escaped else (False, True):
            try:
                reference = Site(name, distribution, like, self.tape, widened=widened)
                with self.tape.paused():
                    return self._try_out(reference, distribution)
            except Refusal:
                raise
            except (ValueError, RuntimeError, TypeError) as error:
                failure = error
        raise Refusal(
            f"The site {name!r}, a {type(distribution).__name__}, cannot be mapped to the real numbers: "
            f"{str(failure).rstrip('.')}. Write it in terms of simpler sites."
        ) from failure

    def finish(self) -> None:
        if not self.references:
            raise Refusal("The model has no continuous latent site. Give it a pyro.sample without obs=.")
        if summed := self._summed():
            densities = [site for site in self.sites.values() if not is_deterministic(site)]
            for site in densities:
                check_summable(site, [summed[name] for name in sorted(self._parents(site) & summed.keys())])
            for name in sorted(self.tape.escaped & summed.keys()):
                check_used(summed[name], densities)
        log_joint(self.sites.values())  # Faulty data should show now, not at the first evaluation.

    def derived_shapes(self) -> dict[str, torch.Size]:
        """The deterministic sites that have one value a point, as those below a discrete site have not."""
        return {
            name: value.shape
            for name, value in self.derived().items()
            if self._parents(self.sites[name]).isdisjoint(self._summed())
        }

    def observed(self) -> dict[str, Tensor]:
        """The observed values that depend on no latent one, flat and by site."""
        sites = [site for site in self.sites.values() if site["is_observed"] and not is_deterministic(site)]
        fixed = [site for site in sites if not self.tape.freeze(site["value"]).parents]
        return {site["name"]: as_float64(site["value"], "cpu").flatten() for site in fixed}

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Say where the model failed, since the user did not choose the point, and why it may have."""
        try:
            yield
        except Refusal:
            raise
        except Exception as error:
            if not self.latent:
                for option in _OPTIONS:
                    if f"unexpected keyword argument {option!r}" in str(error):
                        remedy = f"For torchis's option, write PyroTarget(...).with_options({option}=...)."
                        raise TypeError(f"The model takes no {option!r}. {remedy}") from error
                raise
            raise Refusal(f"The model raised {error!r} in its set-up run{self._advice(error)}") from error

    def _advice(self, error: Exception) -> str:
        where = ""
        if self.references:
            layout = Reference(self.references).layout
            where = f", at {layout.describe(layout.rows(self._rows)[0])}"
        advice = f"{where}. Mend it, or move the prior's centre to where it runs."
        if (summed := list(self._summed())) and isinstance(error, _SHAPE_ERRORS):
            advice += f" The cause may be a discrete site, such as {summed[-1]!r}. {HOW_TO_SUM}"
        return advice

    def _summed(self) -> dict[str, Message]:
        return {name: site for name, site in self.sites.items() if is_summed(site)}

    def _parents(self, site: Message) -> frozenset[str]:
        return self.tape.freeze([site["fn"], site["value"], site["mask"]]).parents

    def _try_out(self, reference: Site, distribution: Any) -> Tensor:
        # Near the centre but not on it, where a scale such as |x| would be zero.
        drawn = reference.from_latent(0.2 * self._random.normal(1, reference.dim), self._rows)
        rows = {**self._rows, reference.name: drawn.reshape(1, *reference.shape)}
        point = {name: row[0] for name, row in rows.items()}
        latent = reference.to_latent(rows[reference.name], rows)
        if not (latent.isfinite().all() and reference.log_reference(point).isfinite()):
            raise ValueError("Its density is not finite near its centre.")
        value = reference.admit(distribution, point)
        self.references[reference.name], self._rows = reference, rows
        return value

    def _pyro_post_sample(self, site: Message) -> None:
        super()._pyro_post_sample(site)
        if site["name"] in self.latent:
            self.tape.watch(site["name"], site["value"], replayable=not is_summed(site))


def _example(distribution: Any) -> Tensor:
    """A tensor with the dtype and device that the model expects of this site."""
    try:
        return distribution.sample()
    except NotImplementedError:
        return torch.zeros((), device="cpu")
