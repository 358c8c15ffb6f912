"""The steps that change a run. Each is noted in the log, so that a replay can take it again."""

import copy
import math
import uuid
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchis._random import Random
from torchis._tensors import check_count, resolve_device
from torchis.estimate import Milestone
from torchis.history import Evaluations
from torchis.loop.devices import moved
from torchis.loop.events import Record
from torchis.loop.fingerprint import fingerprint
from torchis.loop.ledger import Ledger
from torchis.loop.log import Log
from torchis.loop.signals import Uninterrupted
from torchis.parts import Part, RunState, check_pairing
from torchis.proposals import Proposal
from torchis.surrogates import Surrogate
from torchis.targets import Target
from torchis.targets.prior import Prior
from torchis.weights import WeightSolver

_ROUNDING = 1e-9  # In the latent space, where the prior's sd is one.


class Diverged(Exception):
    """The parts do not take the step that the record has."""


class _Snapshot:
    """The modules of a loop as they were handed in. Restoring keeps them the objects that the user holds."""

    def __init__(self, loop: nn.Module, target: Target) -> None:
        self._modules, self._target = [m for m in loop.modules() if m is not loop], target
        try:
            self._attributes = self._copied([vars(module) for module in self._modules])
        except TypeError as error:
            raise TypeError(f"A part must survive `copy.deepcopy`, but one does not: {error}.") from error

    def restore(self) -> None:
        for module, attributes in zip(self._modules, self._copied(self._attributes), strict=True):
            module.__dict__ = attributes

    def _copied(self, attributes: list[dict]) -> list[dict]:
        return copy.deepcopy(attributes, {id(kept): kept for kept in (*self._modules, self._target)})


class Steps(nn.Module):
    """The parts of a run, its ledger and its log. `AdaptiveLoop` decides which step comes when."""

    def __init__(
        self,
        target: Target,
        proposal: Proposal,
        surrogate: Surrogate | None,
        solver: WeightSolver,
        random: Random,
    ) -> None:
        super().__init__()
        check_target(target)
        _check_part("proposal", proposal, Proposal)
        _check_part("weight_solver", solver, WeightSolver)
        if surrogate is not None:
            _check_part("surrogate", surrogate, Surrogate)
        self.target, self.proposal, self.surrogate, self.weight_solver = target, proposal, surrogate, solver
        check_pairing(self._parts())
        self._name = proposal._loop = uuid.uuid4().hex
        if surrogate is not None:
            surrogate._loop = self._name
        self._snapshot, self._random = _Snapshot(self, target), random
        self._start(random.seed)

    @property
    def num_evaluations(self) -> int:
        """How many calls have been made."""
        return self._ledger.num_evaluations

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """Move the whole run to a device. It stays in float64."""
        for device in (*args, kwargs.get("device")):
            if isinstance(device, str | torch.device):
                resolve_device(device)
        return super().to(*args, **kwargs)

    def _start(self, seed: int) -> None:
        device = self._random.device
        self._random, self._ledger = Random(seed, device), Ledger(self.target.prior, device)
        self._log = Log(Record(seed, fingerprint(self.target, device)))
        self._trace: list[Milestone] = []
        self._stale = False
        self._budget: int | None = None
        for part in self._parts():
            part.setup(self._state())
        self.to(device, torch.float64)

    def _set_budget(self, budget: int | None) -> int:
        if budget is None:
            raise ValueError("This loop has no budget. Call `run(budget=...)` with the most calls to make.")
        budget = check_count("budget", budget)
        if budget != self._budget:
            for part in self._parts():
                part.check_budget(budget, self._state())
            self._budget = budget
            self._log.note("budget", budget)
        return budget

    @torch.no_grad()
    def _propose(self, n: int, stored: Tensor | None = None) -> Tensor:
        batch = self.proposal.propose(n, self._state())
        _check_batch(self.proposal, batch.latent, n, self.target.dim)
        batch = replace(batch, latent=batch.latent.to(self._random.device, torch.float64))
        points = self.target.prior.from_latent(batch.latent)
        if stored is not None:
            points = _same_points(self.target.prior, points, stored)
        new, proposed = self._ledger.open(batch, points)
        self._log.note("ask", n, proposed)
        return new

    def _keep(self, evaluations: Evaluations) -> None:
        refused = self.target.on_failure == "raise" and evaluations.failed.any()
        self._log.keep(evaluations[~evaluations.failed] if refused else evaluations)
        if refused:
            raise self.target.failure(evaluations.points[evaluations.failed])

    def _take_in(self) -> None:
        with Uninterrupted():
            if (evaluations := self._log.take()) is not None:
                waiting, self._stale = self._ledger.num_pending, True
                self._ledger.close(evaluations)
                if waiting and not self._ledger.num_pending:
                    self._learn()

    @torch.no_grad()
    def _learn(self) -> None:
        if self._stale:
            with Uninterrupted():
                state = self._state()
                if self.surrogate is not None:
                    self.surrogate.update(state.history)
                self.proposal.adapt(state)
                self._trace.append(Milestone(self.num_evaluations, *self.proposal.running_evidence(state)))
                self._stale = False
                self._log.note("learn")

    def _wants_more(self) -> bool:
        if self._remaining <= 0:
            return False
        self._learn()
        return not self.proposal.finished(self._state())

    @property
    def _remaining(self) -> float:
        budget = math.inf if self._budget is None else self._budget
        return max(budget - self.num_evaluations - self._ledger.num_pending, 0)

    def _parts(self) -> list[Part]:
        return [module for module in self.modules() if isinstance(module, Part)]

    def _state(self) -> RunState:
        for part in self.proposal, self.surrogate:
            if part is not None and part._loop not in (None, self._name):
                raise RuntimeError(
                    f"This loop's {type(part).__name__} has since been given to another loop. Give each "
                    "loop parts of its own; `history` still holds this one's evaluations."
                )
        ledger = self._ledger
        return RunState(
            self.target, ledger.history, ledger.pending, self._random, self.surrogate, self._remaining
        )

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        probe = fn(torch.zeros(1, dtype=torch.float64, device=self._random.device))
        if probe.dtype != torch.float64:
            raise TypeError(f"A loop works in float64, and cannot be cast to {probe.dtype}.")
        super()._apply(fn, recurse)
        if probe.device != self._random.device:
            self._random.device = probe.device
            moved([self._ledger, *self.children()], probe.device)
        return self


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


def _check_batch(proposal: Proposal, latent: Tensor, most: int, dim: int) -> None:
    if latent.ndim != 2 or not 0 < len(latent) <= most or latent.shape[1] != dim or latent.isnan().any():
        raise ValueError(
            f"{type(proposal).__name__} proposed shape {tuple(latent.shape)}, or a NaN. "
            f"It must give from 1 to {most} rows of {dim} numbers."
        )


def _same_points(prior: Prior, proposed: Tensor, stored: Tensor) -> Tensor:
    """The `stored` points, if the `proposed` ones differ from them by no more than another CPU's rounding."""
    if proposed.shape != stored.shape:
        raise Diverged
    stored = stored.to(proposed.device)
    differ = ~torch.isclose(proposed, stored, rtol=1e-15, atol=0, equal_nan=True).all(1)
    if differ.any():
        shift = prior.to_latent(proposed[differ]) - prior.to_latent(stored[differ])
        if not (shift.abs() < _ROUNDING).all():
            raise Diverged
    return stored
