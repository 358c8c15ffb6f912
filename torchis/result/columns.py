"""Parameters and derived values side by side, as tables and plots show them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import torch

from torchis.core.layout import Layout
from torchis.core.samples import WeightedSamples
from torchis.result.scales import Scales

if TYPE_CHECKING:
    from torchis.result.posterior import Posterior


@dataclass(frozen=True)
class Columns:
    """The samples that have any weight, with a column for each parameter and then each derived value."""

    layout: Layout
    samples: WeightedSamples
    scales: Scales

    @classmethod
    def of(cls, posterior: "Posterior", derived: Sequence[str]) -> "Columns":
        samples = posterior.samples
        rows = samples.weights.nonzero()[:, 0]
        values = named_apart(posterior.derived.at(rows, derived), posterior.layout)
        layout = Layout(posterior.layout.shapes | {name: tuple(v.shape[1:]) for name, v in values.items()})
        points = torch.cat([samples.points[rows], *(v.unsqueeze(-1).flatten(1) for v in values.values())], 1)
        return cls(
            layout, WeightedSamples(points, samples.weights[rows]), posterior.scales.widened(layout.width)
        )

    def labels(self, given: Any, shown: Sequence[int]) -> dict[int, str]:
        """The user's text for some columns, from a dict by name or a list for all or for those `shown`."""
        if given is None:
            return {}
        if isinstance(given, Mapping):
            groups = [(self.layout.columns(name), text) for name, text in given.items()]
        else:
            given = [given] if isinstance(given, str) else list(given)
            everything = len(given) == self.layout.width != len(shown)
            groups = [(list(range(len(given)) if everything else shown), given)]
        labels: dict[int, str] = {}
        for columns, text in groups:
            texts = [text] if isinstance(text, str) else list(text)
            if len(texts) != len(columns):
                names = ", ".join(self.layout.names[column] for column in columns)
                raise ValueError(f"`labels` has {len(texts)} for {names}. Give one each, or a dict by name.")
            labels |= dict(zip(columns, texts, strict=True))
        return labels


def named_apart(derived: dict[str, Any], layout: Layout) -> dict[str, Any]:
    """Derived values under names that no parameter has."""
    return {f"{name}_derived" if name in layout.shapes else name: v for name, v in derived.items()}
