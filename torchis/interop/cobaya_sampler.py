"""`sample` as one of Cobaya's samplers."""

import ast
import math
import re
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from cobaya import mpi
from cobaya.collection import SampleCollection
from cobaya.sampler import Sampler
from cobaya.yaml import yaml_dump

from torchis.interop.cobaya_model import Halves, Plan
from torchis.interop.cobaya_target import as_target, choose_plan, describe
from torchis.methods import sample
from torchis.result import Result
from torchis.targets.comparison import OUTPUT

_OF_SAMPLE = "budget", "seed", "accuracy", "search_effort", "effective_size", "batch_size", "time_limit"
_CHUNK = 500  # Draws whose products are held at once.


class CobayaSampler(Sampler):
    """Runs `torchis.sample` under Cobaya, as `sampler: torchis.interop.CobayaSampler`.

    Its options are `budget`, `seed`, `accuracy`, `search_effort`, `effective_size`, `batch_size`, `workers`
    and `time_limit`, as for `sample`; `outputs` and `on_failure`, as for `from_cobaya`; and `draws`, the
    total weight of the chain. Under MPI, the first rank drives and the others call the theory.

    Example:
        >>> import cobaya
        >>> info = {"likelihood": {"bell": "lambda x: -x**2 / 2"}, "params": {"x": {"prior": [-9, 9]}}}
        >>> info |= {"sampler": {"torchis.interop.CobayaSampler": {"seed": 0, "draws": 100}}, "debug": 40}
        >>> round(cobaya.run(info)[1].products()["logZ"], 1)
        -2.0
    """

    sampler_type: str = "nested"  # So Cobaya and GetDist take the rows to be weighted and independent.
    supports_periodic_params: bool = True
    budget: int | None = None
    seed: int | None = None
    accuracy: float | None = None
    search_effort: float | None = None
    effective_size: int | None = None
    batch_size: int | None = None
    workers: int | None = None
    time_limit: float | None = None
    outputs: bool | None = None
    on_failure: str = "raise"
    draws: int = 10_000

    _at_resume_prefer_new = (*Sampler._at_resume_prefer_new, *_OF_SAMPLE, "workers", "on_failure", "draws")
    _products: dict[str, Any] = {}  # noqa: RUF012

    def run(self) -> None:
        ranks: Any = nullcontext(self.workers)
        if mpi.more_than_one_process():
            from mpi4py.futures import MPICommExecutor

            ranks = MPICommExecutor(mpi.get_mpi_comm())
        with ranks as workers:
            if mpi.is_main_process():
                self._drive(workers)

    def samples(self, combined: bool = False, skip_samples: float = 0, to_getdist: bool = False) -> Any:
        """The chain, which has no burn-in. Unless it is combined or converted, only the first rank has it."""
        chain = self._products.get("sample")
        if to_getdist and chain is not None:
            chain = chain.to_getdist()
        return mpi.share_mpi(chain) if combined or to_getdist else chain

    def products(self, **options: Any) -> dict[str, Any]:
        """`sample`, `logZ`, `logZstd`, `reliable`, `doubts`, `calls`, `emulated`, and torchis's `result`."""
        return self._products | {"sample": self.samples(**options)}

    @classmethod
    def output_files_regexps(cls, output: Any, info: Any = None, minimal: bool = False) -> list[Any]:
        ends = [re.compile(f"{output.prefix_regexp_str}{end}$") for end in ("torchis", "logZ")]
        return [(pattern, None) for pattern in (output.collection_regexp(), *ends)]

    def _drive(self, workers: Any) -> None:
        halves, directory = Halves(self.model), Path(self._path("torchis")) if self.output else None
        # The plan is kept, so that a run reopens with no call, and with its outputs in the same order.
        if directory and (directory / "plan.txt").exists():
            halves.plan = Plan(*ast.literal_eval((directory / "plan.txt").read_text("utf-8")))
        else:
            choose_plan(halves, self.outputs)
            if directory:
                directory.mkdir(exist_ok=True)
                (directory / "plan.new").write_text(repr(tuple(halves.plan)), "utf-8")
                (directory / "plan.new").replace(directory / "plan.txt")
        options = {name: getattr(self, name) for name in _OF_SAMPLE}
        target = as_target(halves, self.on_failure)
        result = sample(target, **options, guess=self._guess(), workers=workers, directory=directory)
        self.log.info("Done.\n%s", result)
        chain, doubts = self._chain(halves, result)
        report = {
            "logZ": float(result.log_evidence),
            "logZstd": float(result.log_evidence_error),
            "reliable": result.reliable,
            "doubts": [str(doubt) for doubt in (*result.doubts, *doubts)],
            "calls": result.num_evaluations,
            "emulated": describe(halves),
        }
        for doubt in (*result.doubts, *doubts):
            self.log.warning("%s", doubt)
        if self.output:
            Path(self._path("logZ")).write_text(yaml_dump(report))
        self._products = report | {"sample": chain, "result": result}

    def _path(self, extension: str) -> str:
        return self.output.add_suffix(extension, separator=".")

    def _guess(self) -> dict[str, Any] | None:
        """Each `ref`, as a value or a range within the prior."""
        prior, guess = self.model.prior, {}
        for name, reference, pdf in zip(prior.params, prior.ref_pdf, prior.pdf, strict=True):
            low, high = pdf.interval(1 - 1e-6)
            first, last = reference.interval(0.95) if hasattr(reference, "interval") else (reference,) * 2
            if first < high and last > low:
                guess[name] = (max(first, low), min(last, high)) if first < last else first
        return guess or None

    def _chain(self, halves: Halves, result: Result) -> tuple[Any, list[Any]]:
        """Draws in Cobaya's columns, and the doubts about those that are emulated."""
        model, derived = self.model, result.derived
        chain = SampleCollection(model, self.output, name="1", sample_type=self.sampler_type)
        wanted = {*model.parameterization.output_params(), *(f"chi2__{name}" for name in model.likelihood)}
        emulated = [name for name in derived if (name in wanted if halves.plan.reason else name == OUTPUT)]
        for point, weight, known in _draws(result, self.draws, emulated):
            values = [point[name] for name in model.prior.params]
            if halves.plan.reason:
                likelihoods = [-known[f"chi2__{name}"] / 2 for name in model.likelihood]
            else:
                products, known = halves.unpacked(known[OUTPUT])
                _, likelihoods, own = halves.replay(point, products)
                known |= own
            priors = model.logpriors(values)
            if math.isfinite(sum(priors) + sum(likelihoods)):
                model.parameterization.to_input(values)
                columns = list(model.parameterization.to_derived(known | halves.chi2(likelihoods)).values())
                chain.add(values, logpriors=priors, loglikes=likelihoods, derived=columns, weight=weight)
        chain.out_update()
        return chain, derived.doubts(emulated)


def _draws(result: Result, count: int, emulated: list[str]) -> Iterator[tuple[dict, int, dict]]:
    """Distinct draws by name, how often each was drawn, and their `emulated` values."""
    if not len(result.samples):
        return
    rows, weights = result.samples.choose(count).unique(return_counts=True)
    for some, counts in zip(rows.split(_CHUNK), weights.split(_CHUNK), strict=True):
        known = {name: values.numpy() for name, values in result.derived.at(some, emulated).items()}
        for i, values in enumerate(result.samples.points[some].tolist()):
            point = dict(zip(result.names, values, strict=True))
            yield point, int(counts[i]), {name: column[i] for name, column in known.items()}
