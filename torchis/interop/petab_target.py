"""A PEtab problem as a target."""

import math
import os
from typing import Any

import pandas

from torchis.interop.petab_model import Model, Output
from torchis.interop.petab_noise import Observable
from torchis.interop.petab_simulator import Simulator
from torchis.interop.petab_tables import Measurement, read_tables, symbol
from torchis.targets import ForwardTarget


def from_petab(path: str | os.PathLike[str], *, rtol: float = 1e-8, atol: float = 1e-12) -> ForwardTarget:
    """The posterior of a PEtab problem with an SBML model, of version 1 or 2. It needs the `petab` extra.

    The parameters are the estimated ones, under their ids and on a linear scale. Those that only the formulas
    of observables and noise use are nuisance parameters, and come last. A failed integration is an impossible
    point. What cannot be simulated raises `NotImplementedError`.

    Args:
        path: The problem's YAML file.
        rtol: The solver's relative tolerance.
        atol: Its absolute one, which libroadrunner scales by each initial amount that is not zero.

    Example:
        >>> from_petab("examples/binding/problem.yaml").names  # doctest: +SKIP
        ['k_on', 'k_off', 'gain', 'sd_blot']
    """
    tables = read_tables(os.fspath(path))
    model, rows = Model(tables), dict[str, list[Measurement]]()
    for row in tables.measurements:
        rows.setdefault(row.observable, []).append(row)
    formulas = {
        name: [
            model.resolved(Output(r.experiment, r.time, getattr(r, part)))
            for part in ("mean", "spread")
            for r in own
        ]
        for name, own in rows.items()
    }
    changes = [
        value
        for periods in model.experiments.values()
        for each in periods.values()
        for value in each.values()
    ]
    observed = {str(s) for own in formulas.values() for each in own for s in each.formula.free_symbols}
    # A target needs a parameter of the model, even where none reaches the simulation.
    slow = {str(s) for value in changes for s in value.free_symbols} & set(tables.priors) or observed
    nuisance = {name: prior for name, prior in tables.priors.items() if name not in slow}
    noise, outputs = {}, dict[str, list[Output]]()
    for name, (row, *_) in rows.items():
        each = noise[name] = Observable(name, formulas[name], [*map(symbol, nuisance)], row.family, row.scale)
        size = len(rows[name])
        outputs |= {name: each.outputs[:size]} | dict.fromkeys(each.reads, each.outputs[size:])
    unused = [name for name in nuisance if name not in observed]
    each.arguments = {**each.arguments, **{f"unused{i}": name for i, name in enumerate(unused)}}
    return ForwardTarget(
        Simulator(model, outputs, rtol, atol),
        {name: prior for name, prior in tables.priors.items() if name in slow},
        {name: _labelled(own) for name, own in rows.items()},
        noise,
        nuisance=nuisance,
        on_failure="impossible",
    )


def _labelled(rows: list[Measurement]) -> Any:
    """By experiment, by time or by both, whichever varies. A steady state has no place on an axis of time."""
    table = pandas.DataFrame([row[:4] for row in rows], columns=Measurement._fields[:4])
    levels = [name for name in ("experiment", "time") if table[name].nunique() > 1] or ["experiment"]
    if table.time.max() == math.inf:
        table["time"] = table.time.map("{:g}".format)
    series = table.set_index(levels)["value"].rename(None)
    series.index.name = levels[-1]
    return series
