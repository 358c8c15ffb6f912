"""What was asked for and what came back."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import torch
from torch import Tensor

from torchis.core.tensors import Device


class Density(Protocol):
    """A normalised density on the latent space."""

    def log_prob(self, latent: Tensor, /) -> Tensor:
        """`(n, d)` to `(n,)`."""


@dataclass(frozen=True, eq=False)
class Stage:
    """Where a group of points came from.

    Attributes:
        label: A name for plots and the journal, such as `"check 2"`.
        density: The density that the points were drawn from, which must not change afterwards.
            `None` for points that were chosen.
    """

    label: str = ""
    density: Density | None = None

    def __eq__(self, other: object) -> bool:
        # By identity, since comparing densities that hold tensors would raise.
        return isinstance(other, Stage) and self.label == other.label and self.density is other.density

    def __hash__(self) -> int:
        return hash((self.label, id(self.density)))


GIVEN = Stage("given")  # Points that the run's proposal did not ask for.


@dataclass(frozen=True)
class Batch:
    """Points that a proposal wants evaluated. Batches in a row with one label and density form a stage.

    Attributes:
        latent: The points, `(n, d)`.
        stage: Where they came from.
        log_proposal: The log-density that the points represent, `(n,)`, where that is not the
            stage's own. With neither, the points get no importance weight.
        predicted: The surrogate's log-density at the points, `(n,)`, to be plotted against the truth.

    Example:
        >>> density = torch.distributions.MultivariateNormal(torch.zeros(2), torch.eye(2))
        >>> Batch(torch.zeros(8, 2), Stage("wide", density)).stage.label
        'wide'
    """

    latent: Tensor
    stage: Stage = Stage()
    log_proposal: Tensor | None = None
    predicted: Tensor | None = None


@torch.no_grad()
def log_proposal_of(batch: Batch) -> Tensor | None:
    """The log-density that a batch's points represent, `(n,)`, if they represent any."""
    values = batch.log_proposal
    if values is None and batch.stage.density is not None:
        values = batch.stage.density.log_prob(batch.latent)
    if values is not None and values.shape != batch.latent.shape[:1]:
        raise ValueError(
            f"The stage {batch.stage.label!r} gave log-densities of shape {tuple(values.shape)}. Give one a "
            "point; `torch.distributions.Independent(density, 1)` sums over the coordinates."
        )
    return values


@dataclass(frozen=True)
class Evaluations:
    """What the likelihood returned at some points.

    Attributes:
        points: In the user's parameters, `(n, D)`.
        log_likelihood: `(n,)`; `-inf` where the point is impossible or the call failed.
        noise: The sd of each value, `(n,)`; zero for exact ones.
        failed: Which calls failed and count as impossible, `(n,)`.
        derived: Other values returned with each point, by name, `(n, ...)`; NaN where one was not.
    """

    points: Tensor
    log_likelihood: Tensor
    noise: Tensor
    failed: Tensor
    derived: Mapping[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "Evaluations":
        derived = {name: values[rows] for name, values in self.derived.items()}
        return Evaluations(
            self.points[rows], self.log_likelihood[rows], self.noise[rows], self.failed[rows], derived
        )


class Derived(Mapping[str, Tensor]):
    """Some `rows` of each of the `columns`, gathered only when one is read, since outputs can be large."""

    def __init__(self, columns: Mapping[str, Tensor], rows: Tensor | range) -> None:
        self._columns, self._rows = columns, rows

    def of_rows(self, rows: Tensor | slice) -> "Derived":
        own = self._rows
        if isinstance(own, range) and not isinstance(rows, slice):
            own = torch.arange(own.start, own.stop, own.step, device=getattr(rows, "device", "cpu"))
        return Derived(self._columns, own[rows])  # type: ignore[arg-type]

    def __getitem__(self, name: str) -> Tensor:
        rows = self._rows
        return self._columns[name][
            slice(rows.start, rows.stop, rows.step) if isinstance(rows, range) else rows
        ]

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __iter__(self) -> Iterator[str]:
        return iter(list(self._columns))  # A worker's thread may be adding one.

    def __len__(self) -> int:
        return len(self._columns)

    def __repr__(self) -> str:
        return repr(dict(self))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Derived":
        return Derived(self._columns, self._rows)


@dataclass(frozen=True)
class History:
    """Every point of a run, in the order asked. Index it with a mask to get a part of it.

    Parts work in the *latent* space, where the prior is standard normal or close to it.

    Attributes:
        points: In the user's parameters, `(n, D)`.
        latent: The same points in the latent space, `(n, d)`.
        log_prior: Log prior density in the latent space, `(n,)`.
        log_likelihood: `(n,)`.
        noise: The sd of each log-likelihood, `(n,)`.
        log_proposal: Log-density in the latent space that each point represents, `(n,)`;
            NaN for points that represent none.
        predicted: The `log_density` that the proposal expected there, `(n,)`; NaN where it had no idea.
        stage: Each point's index into `stages`, `(n,)`.
        fresh: False where no call was needed, because the point is a repeat or its prior is zero, `(n,)`.
        failed: Which calls failed and count as impossible, `(n,)`.
        stages: Where the points came from.
        derived: Other values that the likelihood returned, by name, `(n, ...)`. Do not write into them.
        score: Gradient of `log_density`, `(n, d)`, for weight solvers that need it.

    Example:
        >>> history = History.of(torch.zeros(3, 2), torch.tensor([-1.0, -torch.inf, -3.0]))
        >>> history[history.log_density.isfinite()].log_likelihood.tolist()
        [-1.0, -3.0]
    """

    points: Tensor
    latent: Tensor
    log_prior: Tensor
    log_likelihood: Tensor
    noise: Tensor
    log_proposal: Tensor
    predicted: Tensor
    stage: Tensor
    fresh: Tensor
    failed: Tensor
    stages: tuple[Stage, ...] = (Stage(),)
    derived: Mapping[str, Tensor] = field(default_factory=dict)
    score: Tensor | None = None

    @classmethod
    def of(cls, latent: Tensor, log_likelihood: Tensor, **columns: Any) -> "History":
        """Exact values, `(n,)`, at chosen points, `(n, d)`, under a flat prior; `columns` override that."""
        zeros = torch.zeros_like(log_likelihood)
        defaults: dict[str, Any] = {
            "points": latent,
            "log_prior": zeros,
            "noise": zeros.clone(),
            "log_proposal": torch.full_like(zeros, torch.nan),
            "predicted": torch.full_like(zeros, torch.nan),
            "stage": zeros.long(),
            "fresh": ~zeros.bool(),
            "failed": zeros.bool(),
        }
        return cls(latent=latent, log_likelihood=log_likelihood, **defaults | columns)

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Tensor | slice) -> "History":
        derived = (
            self.derived if isinstance(self.derived, Derived) else Derived(self.derived, range(len(self)))
        )
        whole = False
        if isinstance(rows, Tensor) and rows.dtype == torch.bool and rows.shape == (len(self),):
            rows = rows.nonzero()[:, 0]  # Once, since counting a mask makes the host wait for a GPU.
            whole = len(rows) == len(self)
        columns: dict[str, Any] = {name: column[rows] for name, column in self.columns().items()}
        return replace(self, derived=derived if whole else derived.of_rows(rows), **columns)

    @property
    def log_density(self) -> Tensor:
        """Log of likelihood times prior in the latent space, `(n,)`. Its integral is the evidence."""
        return self.log_likelihood + self.log_prior

    @property
    def weighable(self) -> "History":
        """The points that represent a known density, and so can have importance weights."""
        return self[~self.log_proposal.isnan()]

    def labelled(self, *labels: str) -> Tensor:
        """A mask, `(n,)`, of the points whose stage has one of the labels."""
        matches = [stage.label in labels for stage in self.stages]
        return torch.tensor(matches, dtype=torch.bool, device=self.stage.device)[self.stage]

    def to(self, device: Device) -> "History":
        """The same history on another device."""
        derived = {name: values.to(device) for name, values in self.derived.items()}
        columns: dict[str, Any] = {name: column.to(device) for name, column in self.columns().items()}
        return replace(self, derived=derived, **columns)

    def columns(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor)}


def stages_so_far(history: History) -> int:
    """How many stages were labelled `"stage 1"`, `"stage 2"` and so on, as in a stored run."""
    return len({stage.label for stage in history.stages if stage.label.startswith("stage ")})
