"""The three reasons to run a model: to set up, to evaluate, and to differentiate."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pyro
import torch
from pyro.poutine.enum_messenger import EnumMessenger
from torch import Tensor
from torch import distributions as td

from torchis.core.random import borrowed_torch_generator
from torchis.core.tensors import as_float64
from torchis.targets.autograd import WithJacobian
from torchis.targets.pyro.bijections import onto
from torchis.targets.pyro.comparison import Ratios, SiteComparison
from torchis.targets.pyro.first_run import FirstRun
from torchis.targets.pyro.joint import BATCH_DIMS, is_summed, log_joint, site_log_prob
from torchis.targets.pyro.reference import Reference, Values
from torchis.targets.pyro.runs import Evaluation, Run, site_shape
from torchis.targets.pyro.slopes import CUT_GRADIENTS
from torchis.targets.pyro.supports import constraint_of, edges, inside, unwrap
from torchis.targets.pyro.tape import Tape

# Pyro's handlers and parameters are global, so threads must take turns.
_TURN = threading.RLock()
_DENSITY_ROUNDING = 1e-3  # What float32 can lose in a prior's log-density, beside one or its own size.


class Model:
    """A model with its arguments. Making one runs it once; calling it gives the loop's log-likelihood."""

    def __init__(self, function: Callable[..., Any], args: Any, kwargs: Any) -> None:
        self.function, self.args, self.kwargs = function, args, kwargs
        self._parameters, self._dtype = pyro.get_param_store().get_state(), torch.get_default_dtype()
        first = FirstRun()
        with borrowed_torch_generator(0), torch.no_grad(), first.explaining_errors():
            self._run(first, first.tape)
        self.reference, self.escaped = Reference(first.references), first.tape.escaped
        self._latent = {name: site_shape(first.sites[name]) for name in first.latent}
        self._derived, self.observed = first.derived_shapes(), first.observed()
        with torch.no_grad():
            self.layouts = SiteComparison.layouts(first, self.reference, self._weigh(first, first.point)[1])

    def __getstate__(self) -> dict[str, Any]:
        for parameter in self._parameters["params"].values():
            vars(parameter).pop("unconstrained", None)  # A weak reference, which each reading sets anew.
        return vars(self)

    @torch.no_grad()
    def __call__(self, point: Values) -> tuple[Tensor, dict[str, Tensor]]:
        """Log joint minus log reference at one point by site, and the deterministic sites and outputs."""
        exact = {name: as_float64(point[name], "cpu") for name in self.reference.sites}
        if not self.layouts or self.layouts[0].slopes is None:
            return self._evaluate(exact)
        (output, jacobian), found = self.layouts[0].stored, list[Any]()

        def outputs(traced: Values) -> Tensor | None:
            found.extend(self._evaluate(traced))
            return found[1].get(output)

        values, slopes = WithJacobian(outputs, vectorized=False)(exact)
        if values is None:
            return found[0].detach(), found[1]
        if isinstance(slopes, str):
            warnings.warn(
                f"Autograd gave no Jacobian, so the call counts as a plain one: {slopes}", stacklevel=2
            )
        return found[0], found[1] | {output: values} | ({} if isinstance(slopes, str) else {jacobian: slopes})

    def _evaluate(self, exact: Values) -> tuple[Tensor, dict[str, Tensor]]:
        run = Evaluation(self._latent, lambda name, fn: self.reference.sites[name].admit(fn, exact))
        self._run(run)
        total, ratios = self._weigh(run, exact)
        derived = {k: v for k, v in run.derived().items() if v.shape == self._derived.get(k)}
        for layout in () if total.isnan() or total.isposinf() else self.layouts:
            if (read := layout.read(run.sites, exact, ratios)) and read[1].isfinite() == total.isfinite():
                return read[1], derived | {layout.stored[0]: read[0]}  # The same sum, all in float64.
        return total, derived

    @torch.enable_grad()
    def unconstrained(self, point: Values) -> tuple[Tensor, Tensor, Tensor]:
        """One point in the coordinates of NUTS, the log joint in them, and its gradient."""
        free, jacobians = {}, []

        def through_bijection(name: str, distribution: Any) -> Tensor:
            site, (base, steps) = self.reference.sites[name], unwrap(distribution)
            steps = [onto(constraint_of(base)), *steps]
            value = point[name].to(site.device, site.dtype)
            value = td.ComposeTransform(steps).inv(inside(value, *edges(distribution, value)))
            value = free[name] = value.detach().requires_grad_()
            for step in steps:
                before, value = value, step(value)
                jacobians.append(step.log_abs_det_jacobian(before, value).double().sum().cpu())
            return value

        run = Evaluation(self._latent, through_bijection)
        try:
            self._run(run)
            total = log_joint(run.sites.values()) + sum(jacobians)
            leaves = [free[name] for name in self.reference.sites]
            gradients = torch.autograd.grad(total, leaves, materialize_grads=True)
        except RuntimeError as error:
            if re.search("requires? grad", str(error)):
                raise ValueError(CUT_GRADIENTS.format("a latent value")) from error
            raise
        position, score = (
            torch.cat([as_float64(v, "cpu").flatten() for v in vs]) for vs in (leaves, gradients)
        )
        return position, total.detach(), score

    def _weigh(self, run: Run, exact: Values) -> tuple[Tensor, Ratios]:
        """A run's log joint minus log reference, and each site's prior over its reference."""
        # Both densities see the same rounding to float32, so that it cancels, unless it crossed an edge.
        rounded = {name: run.sites[name]["value"].cpu().double() for name in exact}
        total, ratios = log_joint(run.sites.values()), {}
        summed = any(map(is_summed, run.sites.values()))
        for name, site in self.reference.sites.items():
            term = site.log_reference(rounded)
            term = term if term.isfinite() else site.log_reference(exact)
            total = total - term
            if not summed:
                ratio = site_log_prob(run.sites[name]).sum().cpu() - term
                ratios[name] = ratio, _DENSITY_ROUNDING * (1 + abs(float(term.detach())))
        return total, ratios

    def _run(self, run: Run, tape: Tape | None = None) -> None:
        with self._isolated(), EnumMessenger(-BATCH_DIMS - 1), run, tape or nullcontext():
            self.function(*self.args, **self.kwargs)
        run.finish()

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        """Give the model the globals of its set-up run, which a worker lacks, and put the old ones back."""
        with _TURN, pyro.get_param_store().scope(self._parameters), pyro.poutine.block():
            dtype = torch.get_default_dtype()
            torch.set_default_dtype(self._dtype)
            try:
                yield
            finally:
                torch.set_default_dtype(dtype)
