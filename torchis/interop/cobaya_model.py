"""A Cobaya model in two halves: its theories, which are slow, and its likelihoods."""

import math
import threading
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from cobaya import LoggedError, get_model, mpi

from torchis.interop.cobaya_products import Request, StandIn, ask, frozen, thawed
from torchis.targets.comparison import MOST_OUTPUTS

PRODUCTS = "theory products"  # Their key among the outputs, which can be no parameter's name.
_TRIES = 30  # Calls to find a possible point. Cobaya divides its own limit by the dimension.
_TURN = threading.RLock()  # Cobaya's components keep the current point in themselves.
_REMEDY = "Set `outputs: False` to emulate the log-likelihood instead."

Point = dict[str, float]


class Plan(NamedTuple):
    """How a model is split, or the `reason` why it is not. It holds only literals.

    Attributes:
        reference: A possible point, which fills in the parameters that one half does not need.
        products: The answer to each request to the theories, frozen apart from its reals.
    """

    reason: str = ""
    reference: Point = {}  # noqa: RUF012
    products: dict[Request, Any] = {}  # noqa: RUF012


def load_model(info: Any) -> Any:
    """Cobaya's model, built by this process alone: under MPI, Cobaya would wait for all the others."""
    disabled = mpi.is_disabled()
    mpi.set_mpi_disabled()
    try:
        return get_model(info)
    finally:
        mpi.set_mpi_disabled(disabled)


class Halves:
    """A Cobaya model. A copy in another process builds its own from the same input.

    Attributes:
        slow: The sampled parameters that reach a theory.
        nuisance: The others.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.plan, parameters = model, Plan(), model.parameterization
        # Cobaya has no public list of its components' order, or of the inputs that they read indirectly.
        order = dict(zip(model._component_order, model._params_of_dependencies, strict=True))
        self._theories = [each for each in order if each in model.theory.values()]
        self._likelihoods = [each for each in order if each not in self._theories]
        self._order = order
        reach = {name: {name, *inputs} for name, inputs in parameters.sampled_input_dependence().items()}
        for_theory = {name for theory in self._theories for name in (*theory.input_params, *order[theory])}
        self.slow = [name for name in reach if reach[name] & for_theory]
        self.nuisance = [name for name in reach if name not in self.slow]
        self._fast = {name for each in self.nuisance for name in reach[each]}
        needed = {name for likelihood in self._likelihoods for name in likelihood.input_params}
        needed |= self._fast | model.prior.external_dependence
        # The second half sees only outputs, so slow parameters that it needs are passed among those.
        self._passed = [name for name in self.slow if reach[name] & needed]
        self._hidden = {name for each in self.slow if each not in self._passed for name in reach[each]}
        given = [name for theory in self._theories for name in theory.output_params]
        self._reported = [name for name in parameters.output_params() if name in given]

    def __reduce__(self) -> tuple[Any, ...]:
        strict = any(component.stop_at_error for component in self._order)
        return _rebuilt, (self.model.info() | {"stop_at_error": strict}, self.plan)

    def whole(self, point: Mapping[str, Any]) -> tuple[float, Point]:
        """The log-likelihood with the external priors, and the derived parameters."""
        with _TURN:
            model = self.model
            found = model.logposterior(self._in_order(point))
            if found.logpost == -math.inf:
                return -math.inf, {}
            derived = dict(zip(model.parameterization.derived_params(), found.derived, strict=True))
            derived |= self._outputs_of(self._order) | self.chi2(found.loglikes)
        return found.loglike + sum(found.logpriors[1:]), derived

    def theory(self, slow: Mapping[str, Any]) -> Any:
        """The slow half: the theories' products and derived parameters; NaN where they fail."""
        with _TURN:
            inputs = self.model.parameterization.to_input(self._in_order(self.plan.reference | dict(slow)))
            for prior in self.model.prior.external.values():
                arguments = {name: inputs[name] for name in prior.params}
                if self._fast.isdisjoint(arguments) and prior.logp(**arguments) == -math.inf:
                    return math.nan
            self.model.provider.set_current_input_params(inputs)
            for theory in self._theories:
                own, indirect = {p: inputs[p] for p in theory.input_params}, self._order[theory]
                if not theory.check_cache_and_compute(own, [inputs[p] for p in indirect], want_derived=True):
                    return math.nan
            reals: list[float] = []
            for request, form in self.plan.products.items():
                if frozen(ask(self.model.provider, request), reals) != form:
                    raise RuntimeError(f"the shape of what {request[0]} returns varies. {_REMEDY}")
            derived = self._outputs_of(self._theories)
        # A derived parameter that is only reported must not make its point impossible.
        reported = {name: derived[name] if math.isfinite(derived[name]) else 0.0 for name in self._reported}
        return {PRODUCTS: np.array(reals)} | reported | {name: slow[name] for name in self._passed}

    def likelihood(self, outputs: Mapping[str, Any], nuisance: Any) -> float:
        """The cheap half: as `whole`, from one row of the `theory`'s outputs."""
        if np.ndim(outputs[PRODUCTS]) > 1:
            raise TypeError("Cobaya's likelihoods take one point at a time.")
        point = self.plan.reference | {name: outputs[name] for name in self._passed}
        priors, values, _ = self.replay(point | (nuisance if self.nuisance else {}), outputs[PRODUCTS])
        return sum(priors) + sum(values)

    def replay(self, point: Point, products: np.ndarray) -> tuple[list[float], list[float], Point]:
        """The logs of the external priors and of the likelihoods, and the likelihoods' derived parameters."""
        unknown = []

        def answer(request: Request) -> Any:
            if request not in self.plan.products:
                unknown.append(request[0])
            return thawed(self.plan.products[request], products)

        try:
            return self._likelihoods_with(answer, point)
        finally:
            if unknown:  # Cobaya takes a likelihood's error for an impossible point.
                raise RuntimeError(f"a likelihood calls {unknown[0]} with arguments that vary. {_REMEDY}")

    def unpacked(self, row: np.ndarray) -> tuple[np.ndarray, Point]:
        """The products and the derived parameters in a flat row of the `theory`'s outputs."""
        size = len(row) - len(self._reported) - len(self._passed)
        return row[:size], dict(zip(self._reported, row[size:], strict=False))

    def chi2(self, values: Any) -> Point:
        """From the log-likelihoods, Cobaya's chi-square of each likelihood and of each type of them."""
        sums: Point = defaultdict(float)
        for (name, likelihood), value in zip(self.model.likelihood.items(), values, strict=True):
            for label in {name, *likelihood.type_list}:
                sums[f"chi2__{label}"] -= 2 * value
        return dict(sums)

    def split(self) -> None:
        """Set the `plan`, after a trial at two points that the halves together give what Cobaya does."""
        try:
            if not self.slow:
                raise ValueError("no sampled parameter reaches a theory")
            if any(self.model._dependencies[each].intersection(self._likelihoods) for each in self._theories):
                raise ValueError("a theory needs what a likelihood gives")
            self._try_split()
        except (TypeError, ValueError, RuntimeError, KeyError, AttributeError) as error:
            self.plan = Plan(str(error).removesuffix(f". {_REMEDY}"))

    def _try_split(self) -> None:
        generator, products, tries = np.random.default_rng(0), {}, _TRIES * self.model.prior.d()
        trials: list[tuple[Any, Point, float]] = []
        reals: list[float] = []

        def record(request: Request) -> Any:
            if request not in products:
                products[request] = frozen(ask(self.model.provider, request), reals)
            return thawed(products[request], np.array(reals))

        for _ in range(2):
            try:
                values, _ = self.model.get_valid_point(tries, ignore_fixed_ref=True, random_state=generator)
            except LoggedError as error:
                error.add_note("Set `stop_at_error: True` to see why, or give each parameter a `ref`.")
                raise
            point = dict(zip(self.model.prior.params, values.tolist(), strict=True))
            if not trials:
                self._likelihoods_with(record, point, strict=True)
                self.plan = Plan("", point, products)
            outputs = self.theory({name: point[name] for name in self.slow})  # From Cobaya's cache.
            for source in (point, self.plan.reference):
                nuisance = {name: source[name] for name in self.nuisance}
                trials.append((outputs, nuisance, self.whole(point | nuisance)[0]))
        if not 0 < len(reals) < MOST_OUTPUTS - len(self._reported) - len(self._passed):
            raise ValueError(f"the likelihoods use {len(reals)} numbers of the theories")
        for outputs, nuisance, expected in trials:
            if not np.isclose(self.likelihood(outputs, nuisance), expected, rtol=1e-9, atol=1e-6):
                raise ValueError("the likelihoods give other values when they are handed stored products")

    def _likelihoods_with(
        self, answer: Callable[[Request], Any], point: Point, strict: bool = False
    ) -> tuple[list[float], list[float], Point]:
        with _TURN:
            model = self.model
            inputs = model.parameterization.to_input(self._in_order(point))
            if -math.inf in (priors := model.prior.logps_external(inputs)):
                return priors, [-math.inf], {}
            stand_in = StandIn({name: v for name, v in inputs.items() if name not in self._hidden}, answer)
            for likelihood in self._likelihoods:
                own = {name: inputs[name] for name in likelihood.input_params}
                before = likelihood.stop_at_error
                likelihood.provider, likelihood.stop_at_error = stand_in, before or strict
                try:
                    if not likelihood.check_cache_and_compute(own, want_derived=True, cached=False):
                        return priors, [-math.inf], {}
                finally:
                    likelihood.provider, likelihood.stop_at_error = model.provider, before
                stand_in.params |= likelihood.current_derived or {}
            values = [like.current_logp if like in self._order else 0 for like in model.likelihood.values()]
            return priors, values, self._outputs_of(self._likelihoods)

    def _in_order(self, point: Mapping[str, Any]) -> list[float]:
        return [float(point[name]) for name in self.model.prior.params]

    def _outputs_of(self, components: Any) -> Point:
        wanted = self.model.parameterization.output_params()
        return {p: v for each in components for p, v in (each.current_derived or {}).items() if p in wanted}


def _rebuilt(info: dict[str, Any], plan: Plan) -> Halves:
    halves = Halves(load_model(info))
    halves.plan = plan
    return halves
