"""Inverse problems: a slow model, and a cheap likelihood of its outputs."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, Self

import torch
from torch import Tensor

from torchis.core.history import Evaluations
from torchis.core.layout import Layout
from torchis.targets.autograd import WithJacobian
from torchis.targets.comparison import OUTPUT
from torchis.targets.entries import is_distribution
from torchis.targets.forward.base import ForwardComparison, Taken
from torchis.targets.forward.calling import Caller
from torchis.targets.forward.data import Data
from torchis.targets.forward.form import Form
from torchis.targets.forward.function import FunctionComparison
from torchis.targets.forward.jacobians import JACOBIAN, Slopes, check_entries, split_many, split_one
from torchis.targets.forward.matching import has_keys
from torchis.targets.forward.noise import NoiseSpec
from torchis.targets.forward.noisy import NoiseComparison
from torchis.targets.forward.runs import Runs, as_pair, one_run, read_many, stored_runs
from torchis.targets.prior import Prior, count_entries, read_prior
from torchis.targets.returns import Refusal
from torchis.targets.target import Target, holds_torch

_MOST_PARAMETERS = 100


class ForwardTarget(Target):
    """The posterior of a slow model's parameters, given data that are compared with its outputs.

    Give `data` and `noise`, which is Gaussian or an error model, or `log_likelihood` for any other
    comparison. Every output is kept, as `history.derived["output"]`, so that an emulator can learn the model
    itself and other data can use the same runs. A point is the model's parameters and then the nuisance ones.

    Args:
        model: Called as a `Target`'s log-likelihood is, with its own parameters only. It returns an array,
            a tensor, a pandas or xarray object, or a dict or list of those. Entries of a dict that the
            data lack are derived values.
        prior: Of the model's parameters, as for `Target`.
        data: In any form that outputs can have, with NaN or a mask at gaps. Labels are matched.
            Beside `log_likelihood` they are optional, and are what a plot of the fit shows.
        noise: One sd, an sd for each series or datum, or a covariance matrix, `(m, m)`. A distribution in
            place of an sd is the prior of an unknown one, named `"noise"`. Or an error model from
            `torchis.noise`, for all the data or in a dict by data set.
        log_likelihood: A cheap function `f(outputs, nuisance)` of one point. It is faster if it also takes
            a batch, with a leading axis on both.
        nuisance: The prior of the parameters that only `log_likelihood` gets, or that error models name.
        jacobian: `True` if the model returns `(outputs, jacobian)`: in the outputs' form with a last axis for
            its parameters, or a dict by parameter. `"autograd"` takes it from a torch model.
        names: For the entries of a list: the model's, which the nuisance ones may follow.
        vectorized: The model takes many points at once, and returns a row for each.
        inputs: As for `Target`.
        periodic: As for `Target`.
        constraint: As for `Target`, on the model's parameters.
        on_failure: As for `Target`. With `"impossible"`, outputs that end early have failed too.
            Under `log_likelihood`, outputs that are not finite are impossible either way.

    Example:
        >>> from scipy import stats
        >>> def model(x):
        ...     return [x[0], 2 * x[0]]
        >>> ForwardTarget(model, [(0, 5)], [1.0, 2.0], noise=stats.loguniform(0.01, 1)).names
        ['x0', 'noise']
        >>> def counts(outputs, nuisance):
        ...     return stats.poisson.logpmf([3, 5], [nuisance["share"] * y for y in outputs]).sum()
        >>> ForwardTarget(model, [(0, 5)], log_likelihood=counts, nuisance={"share": (0, 1)}).names
        ['x0', 'share']
    """

    comparison: ForwardComparison

    def __init__(
        self,
        model: Callable[[Any], Any],
        prior: Any,
        data: Any = None,
        noise: Any = None,
        *,
        log_likelihood: Callable[[Any, Any], Any] | None = None,
        nuisance: Any = None,
        jacobian: bool | Literal["autograd"] = False,
        names: Sequence[str] | None = None,
        vectorized: bool = False,
        inputs: Literal["numpy", "torch"] | None = None,
        periodic: Sequence[str | int] = (),
        on_failure: Literal["raise", "impossible"] = "raise",
        constraint: Callable[[Any], Any] | None = None,
    ) -> None:
        if not callable(model):
            raise TypeError(f"model must be a function, not a {type(model).__name__}.")
        names, later_names = _split_names(names, prior)
        if jacobian not in (None, False, True, "autograd") or (jacobian == "autograd" and inputs == "numpy"):
            raise ValueError(
                f"jacobian is {jacobian!r}. Give True for a model that returns (outputs, jacobian), or "
                "'autograd' for one that takes and returns tensors."
            )
        super().__init__(
            WithJacobian(model, vectorized) if jacobian == "autograd" else model,
            prior,
            names=names,
            vectorized=vectorized,
            inputs="torch" if jacobian == "autograd" else inputs,
            constraint=constraint,
            on_failure=on_failure,
        )
        if self.dim > _MOST_PARAMETERS:
            raise ValueError(
                f"The model has {self.dim} free parameters, and the most is {_MOST_PARAMETERS}. Fix some, or "
                "expand a field in fewer terms."
            )
        self.model, self.model_prior, self.jacobian = model, self.prior, jacobian
        self._inputs, self._periodic, self._nuisance = inputs, periodic, (nuisance, later_names)
        self._compare(Form(), None if data is None else Data(data), noise, log_likelihood)

    @property
    def data(self) -> Tensor | None:
        return self.comparison.fingerprint if isinstance(self.comparison, NoiseComparison) else None

    @property
    def descriptions(self) -> dict[str, Tensor | str]:
        own = self.comparison.descriptions if isinstance(self.comparison, NoiseComparison) else {}
        return super().descriptions | own

    @property  # type: ignore[misc]
    def log_likelihood(self) -> Callable[[Any], Any]:
        """The model and the comparison as one function, whose return `tell` takes."""
        return self._run_and_score

    def with_data(
        self,
        data: Any = None,
        noise: Any = None,
        *,
        log_likelihood: Callable[[Any, Any], Any] | None = None,
        nuisance: Any = None,
    ) -> Self:
        """The same model and prior in another comparison. Whatever is left out stays as it is."""
        old, other = self.comparison, copy.copy(self)
        data, new_noise = None if data is None else Data(data), noise is not None
        if new_noise and any(term.model.holds_the_mean for term in getattr(old, "terms", ())):
            raise ValueError(
                "Other noise would drop the scalings and offsets that this error model applies. Edit the "
                "problem's own tables, read it again, and pass `evaluations=result`."
            )
        if noise is None and log_likelihood is None:
            if isinstance(old, NoiseComparison):
                noise = self._noise
            elif data is None and isinstance(old, FunctionComparison):
                log_likelihood, data = old.function, old.data
            else:
                raise ValueError("The data that count are inside `log_likelihood`. Give a new one with them.")
        if noise is not None:  # A new function may hold other data, so it does not inherit them.
            data = data or old.data
        if nuisance is not None or new_noise:
            other._nuisance = nuisance, None
        if data and old.data:
            data.check_like(old.data)
        other._compare(copy.copy(old.form), data, noise, log_likelihood)
        return other

    def reuse(self, runs: Any) -> tuple[Tensor, tuple[Tensor, dict[str, Tensor]]]:
        """Earlier runs of the model, scored by this target with no call, for `evaluations=` or `tell`.

        Args:
            runs: A result or a loop, a `ForwardEmulator`, or `(points, outputs)` with an output a point.
                The points need only the model's parameters. Runs that failed are left out.
        """
        try:
            if hasattr(runs, "history"):
                scored = self.rescore(*stored_runs(runs))
            else:
                points, outputs = as_pair(runs)
                scored = self.read_outputs(self.whole_points(points), outputs)
        except Refusal as refusal:
            raise ValueError(f"These runs do not fit. {refusal} Use runs of the same model.") from None
        scored = scored[~scored.failed & self._has_outputs(scored)]
        return scored.points, (scored.log_likelihood, dict(scored.derived))

    def whole_points(self, points: Any) -> Tensor:
        """Points as rows, `(n, D)`. Nuisance parameters that they lack are put at their prior's centre."""
        try:
            return self.layout.rows(points)
        except ValueError:
            rows = self.model_prior.layout.rows(points)
        nuisance = self.comparison.nuisance
        return torch.cat(
            [rows, nuisance.from_latent(rows.new_zeros(1, nuisance.dim)).expand(len(rows), -1)], 1
        )

    def read_outputs(self, points: Tensor, outputs: Any) -> Evaluations:
        """Score the model's `outputs` at `points`, `(n, D)`: an item or a row a point, or one point's own."""
        comparison = self.comparison
        known = [comparison.form.tree, None if comparison.data is None else comparison.data.tree]
        labelled = any(tree is not None and has_keys(tree) for tree in known)
        if hasattr(outputs, "columns") and len(points) == len(outputs) and not labelled:
            outputs = outputs.to_numpy()  # The heads of a file's columns are no labels of the model's.
        try:
            rows, jacobians = split_many(outputs, len(points)) if self.jacobian else (outputs, [])
            batches = read_many(rows, len(points))
        except Refusal:
            if len(points) != 1:
                raise
            batches, jacobians = self._one_run(outputs)
        # A whole table that is too narrow is a mistake, not many solvers that gave up at one step.
        lenient = self._lenient and all(len(runs.rows) == 1 for runs in batches)
        return self._evaluations(
            points, comparison.take_in(batches, self._nuisance_of(points), lenient, jacobians)
        )

    def rescore(self, names: Sequence[str], points: Tensor, derived: Mapping[str, Tensor]) -> Evaluations:
        """Score stored runs of the same model, row for row, whatever they were compared with.

        Args:
            names: Of the columns of `points`. Nuisance values are kept where this prior allows them.
            points: `(n, len(names))`.
            derived: The values stored with them. A run with no outputs has failed.
        """
        own, nuisance, names = self.model_prior.layout.names, self.comparison.nuisance, list(names)
        if set(own) <= set(names):
            whole = self.whole_points(points[:, [names.index(name) for name in own]].reshape(-1, len(own)))
        elif len(names) in (len(own), self.layout.width):
            whole = self.whole_points(points)
        else:
            raise Refusal(f"They have the parameters {names}, and the model has {own}.")
        if nuisance.dim and set(nuisance.layout.names) <= set(names):
            values = points[:, [names.index(name) for name in nuisance.layout.names]]
            latent = nuisance.to_latent(values)
            same = torch.isclose(nuisance.from_latent(latent.nan_to_num()), values, rtol=1e-6, atol=0)
            allowed = (latent.isfinite().all(1) & same.all(1))[:, None]
            whole = torch.cat([whole[:, : len(own)], values.where(allowed, whole[:, len(own) :])], 1)
        rows, stored = self.comparison.recall(derived).cpu(), {}
        if JACOBIAN in derived and derived[JACOBIAN].shape[-1] == len(own):
            columns = (
                [names.index(name) for name in own] if set(own) == set(names[: len(own)]) else slice(None)
            )
            stored[JACOBIAN] = self.comparison.recall(derived, JACOBIAN)[..., columns]
        return self._evaluations(whole, Taken(rows, stored))

    def call(self, points: Tensor) -> Any:
        layout = self.model_prior.layout
        return self.function(self._argument(points[:, : layout.width], layout))

    def refused(self, evaluations: Evaluations) -> Tensor:
        refused = super().refused(evaluations)
        if isinstance(self.comparison, FunctionComparison) and refused.any():
            return refused & self._has_outputs(evaluations)
        return refused

    def _run_and_score(self, argument: Any) -> tuple[Tensor, dict[str, Tensor]]:
        made = self.evaluate(self.layout.rows(argument))
        derived = {name: values if self.vectorized else values[0] for name, values in made.derived.items()}
        return made.log_likelihood.masked_fill(made.failed, torch.nan), derived

    def _read_call(self, points: Tensor, returned: Any) -> Evaluations:
        if self.vectorized:
            returned, jacobians = split_many(returned, len(points)) if self.jacobian else (returned, [])
            batches = read_many(returned, len(points))
        else:
            batches, jacobians = self._one_run(returned)
        return self._evaluations(
            points, self.comparison.take_in(batches, self._nuisance_of(points), self._lenient, jacobians)
        )

    def _one_run(self, returned: Any) -> tuple[list[Runs], list[Any]]:
        outputs, jacobian = split_one(returned) if self.jacobian else (returned, None)
        return [one_run(outputs)], [jacobian]

    def _has_outputs(self, evaluations: Evaluations) -> Tensor:
        if OUTPUT not in evaluations.derived:
            return torch.zeros_like(evaluations.failed)
        return self.comparison.counted(self.comparison.recall(evaluations.derived)).isfinite().all(1)

    def _compare(self, form: Form, data: Data | None, noise: Any, function: Any) -> None:
        (nuisance, names), dim = self._nuisance, self.model_prior.dim
        self._noise = noise
        if function is None:
            if data is None or noise is None:
                raise TypeError("Give `data` and their `noise`, or `log_likelihood=f(outputs, nuisance)`.")
            named = _read_nuisance(nuisance, None)
            self.comparison = NoiseComparison(dim, form, data, NoiseSpec(noise, named))
            if names:
                self.comparison.nuisance = self.comparison.nuisance.renamed(names)
        elif not callable(function):
            raise TypeError(f"log_likelihood must be a function, not a {type(function).__name__}.")
        elif noise is not None:
            raise TypeError("Give `noise` or `log_likelihood`, not both. Put the noise in the function.")
        else:
            prior = _read_nuisance(nuisance, names)
            tensors = self._inputs == "torch" if self._inputs else holds_torch(nuisance)
            follow_outputs = self.takes_tensors and not tensors
            caller = Caller(
                function, prior, isinstance(nuisance, Mapping), None if follow_outputs else tensors
            )
            self.comparison = FunctionComparison(dim, prior, form, data, caller)
        if self.jacobian:
            check_entries(0 if data is None else len(data.values), self.model_prior.layout.width)
            self.comparison.slopes = Slopes(self.model_prior)
        self.prior = self.model_prior.followed_by(self.comparison.nuisance)
        self.periodic = self.prior.periodic_axes(self._periodic)

    @property
    def _lenient(self) -> bool:
        return self.on_failure == "impossible"

    def _nuisance_of(self, points: Tensor) -> Tensor:
        return points[:, self.model_prior.layout.width :].cpu()

    def _evaluations(self, points: Tensor, taken: Taken) -> Evaluations:
        if (rows := taken.rows) is None:
            return self.read(points, (torch.full_like(points[:, 0], torch.nan), taken.stored), batched=True)
        values, fault = self.comparison.score(rows, self._nuisance_of(points), self._lenient)
        extras = {
            name: extra
            for name, extra in self.comparison.extras(rows).items()
            if name not in self.layout.shapes
        }
        evaluations = self.read(
            points, (values, extras | self.comparison.form.stored(rows.numpy()) | taken.stored), batched=True
        )
        if fault is not None:
            row, cause = fault
            remedy = f"{self._hint(str(cause))} Mend `log_likelihood` and run again: the outputs are kept."
            remedy = remedy if self._noise is None else ". Mend the error model and run again."
            error = self._error(f"raised {cause!r}", points[row : row + 1], remedy)
        elif taken.fault is not None:
            row, cause = taken.fault
            error = self._error("cannot be computed", points[row : row + 1], f". {cause}")
        else:
            return evaluations
        if fault is None or self._noise is None:  # Only a function's failures are scored anew on reopening.
            error.paid = evaluations
        raise error from cause


def _split_names(
    names: Sequence[str] | None, prior: Any
) -> tuple[Sequence[str] | None, Sequence[str] | None]:
    """The names of the model's parameters, and those of the nuisance ones if they follow."""
    if names is None or isinstance(prior, Prior):
        return names, None
    names, count = list(names), count_entries(prior)
    if count is None:  # One joint distribution; an iterator can be read only once.
        count = read_prior(prior).layout.width if is_distribution(prior) else len(names)
    return names[:count], names[count:] or None


def _read_nuisance(nuisance: Any, names: Sequence[str] | None) -> Prior:
    if nuisance is None or count_entries(nuisance) == 0:
        return Prior({}, Layout({})).renamed(names or [])
    prior = read_prior(nuisance, names)
    if names is None and not isinstance(nuisance, Mapping):
        return prior.renamed([f"nuisance{i}" for i in range(len(prior.layout.shapes))])
    return prior
