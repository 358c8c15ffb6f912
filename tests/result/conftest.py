import pytest
import torch

from torchis import Result, WeightedSamples
from torchis.core.estimate import Estimate, Milestone
from torchis.core.history import History, Stage
from torchis.core.layout import Layout
from torchis.core.random import Random


@pytest.fixture
def made_up():
    """Makes a result whose columns are normal, with means 0, 1, 2... and the given sd."""

    def make(shapes, *, sd=1.0, log_evidence=-3.0, error=0.05, doubts=(), samples=None):
        layout, random = Layout(shapes), Random(0)
        points = torch.arange(layout.width) + torch.as_tensor(sd) * random.normal(4000, layout.width)
        values = -torch.arange(30.0).double().flip(0)
        history = History.of(
            points[:30],
            values.index_fill(0, torch.tensor(0), -torch.inf),
            stage=torch.arange(30) // 10,
            stages=(Stage("start"), Stage("refine"), Stage("check 1")),
            log_proposal=(values + 2.5).where(torch.arange(30) >= 20, torch.nan),
            predicted=(values + 0.25).where(torch.arange(30) >= 10, torch.nan),
        )
        samples = WeightedSamples(points) if samples is None else samples
        trace = (
            Milestone(10, float("nan"), float("nan")),
            Milestone(20, -900.0, 5.0),
            Milestone(30, -3.0, 0.1),
        )
        return Result(
            **vars(Estimate(samples, samples, log_evidence, error, doubts)),
            layout=layout,
            history=history,
            num_evaluations=30,
            trace=trace,
        )

    return make
