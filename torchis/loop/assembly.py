"""Checking the parts that a loop is given and what they return, and putting them back as they were."""

import copy
import uuid
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchis.acquisition import Acquisition
from torchis.core.history import Batch
from torchis.parts import Part, RunState, check_pairing
from torchis.proposals import Proposal
from torchis.surrogates import Surrogate
from torchis.targets import Target
from torchis.weights import WeightSolver


class Assembly:
    """The parts of one loop, with a copy of each as it was handed in.

    Attributes:
        parts: All of them, the nested ones too. Criteria come last, as their set-up may try the surrogate.
    """

    def __init__(
        self, target: Target, proposal: Proposal, surrogate: Surrogate | None, solver: WeightSolver
    ) -> None:
        check_target(target)
        _check_part("proposal", proposal, Proposal)
        _check_part("weight_solver", solver, WeightSolver)
        self._learners: list[Part] = [proposal]
        if surrogate is not None:
            _check_part("surrogate", surrogate, Surrogate)
            self._learners.append(surrogate)
        self._target, self._modules = target, list(nn.ModuleList([*self._learners, solver]).modules())[1:]
        self.parts = [module for module in self._modules if isinstance(module, Part)]
        self.parts.sort(key=lambda part: isinstance(part, Acquisition))
        check_pairing(self.parts)
        self._name, self._used = uuid.uuid4().hex, False
        for part in self._learners:
            part.serves = self._name
        try:
            self._attributes = self._copied([vars(module) for module in self._modules])
        except TypeError as error:
            raise TypeError(f"A part must survive `copy.deepcopy`, but one does not: {error}.") from error

    def reset(self) -> None:
        """Make the parts as they were handed in. They stay the objects that the user holds."""
        if self._used:
            for module, attributes in zip(self._modules, self._copied(self._attributes), strict=True):
                module.__dict__ = attributes
        self._used = True

    def check_unshared(self) -> None:
        for part in self._learners:
            if part.serves not in (None, self._name):
                raise RuntimeError(
                    f"This loop's {type(part).__name__} has since been given to another loop. Give each "
                    "loop parts of its own; `history` still holds this one's evaluations."
                )

    def _copied(self, attributes: list[dict]) -> list[dict]:
        return copy.deepcopy(attributes, {id(kept): kept for kept in (*self._modules, self._target)})


@torch.no_grad()
def next_batch(proposal: Proposal, n: int, state: RunState) -> tuple[Batch, Tensor]:
    """The proposal's next batch of at most `n`, and its points in the user's parameters."""
    batch = proposal.propose(n, state)
    latent = batch.latent
    if latent.ndim != 2 or not 0 < len(latent) <= n or latent.shape[1] != state.dim or latent.isnan().any():
        raise ValueError(
            f"{type(proposal).__name__} proposed shape {tuple(latent.shape)}, or a NaN. "
            f"It must give from 1 to {n} rows of {state.dim} numbers."
        )
    latent = latent.to(state.device, torch.float64)
    return replace(batch, latent=latent), state.target.prior.from_latent(latent)


@torch.no_grad()
def learn(proposal: Proposal, state: RunState) -> tuple[float, float]:
    """Let the parts learn from the history. Returns the running log evidence and its error."""
    if state.surrogate is not None:
        state.surrogate.update(state.history)
    proposal.adapt(state)
    log_evidence, error = proposal.running_evidence(state)
    return float(log_evidence), float(error)


def check_target(target: Any) -> None:
    if not isinstance(target, Target):
        raise TypeError(
            f"target must be a Target, not a {type(target).__name__}. "
            "Write torchis.Target(log_likelihood, prior)."
        )


def _check_part(name: str, part: Any, kind: type) -> None:
    if not isinstance(part, kind):
        remedy = "Subclass that."
        if isinstance(part, type) and issubclass(part, kind):
            remedy = f"Call it: {part.__name__}()."
        elif kind is Surrogate and getattr(part, "__module__", "").startswith("botorch"):
            remedy = "Write torchis.surrogates.BoTorchSurrogate(lambda x, y: SingleTaskGP(x, y))."
        raise TypeError(f"{name} must be an instance of torchis.{kind.__name__}, not {part!r}. {remedy}")
