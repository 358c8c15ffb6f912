"""The tables of a PEtab problem, of either version, in one form."""

import logging
import math
from typing import Any, NamedTuple

import pandas
import sympy
from petab import v1, v2
from petab.v1.math import sympify_petab as parse  # By PEtab's own grammar, so that nothing is run.
from petab.versions import get_major_version

from torchis.interop.petab_priors import read_prior

Changes = dict[sympy.Symbol, sympy.Expr]
_cells = v1.split_parameter_replacement_list


class Measurement(NamedTuple):
    """Its `mean` and `spread` have their overrides. The noise of `family` is added on the `scale`."""

    observable: str
    experiment: str
    time: float
    value: float
    mean: sympy.Expr
    spread: sympy.Expr
    family: str
    scale: str


class Tables(NamedTuple):
    """An experiment maps the start of each period to its changes. Pre-equilibration starts at `-inf`."""

    version: int
    sbml: str
    priors: dict[str, Any]
    fixed: Changes
    experiments: dict[str, dict[float, Changes]]
    measurements: list[Measurement]


def refuse(feature: str) -> NotImplementedError:
    return NotImplementedError(
        f"from_petab cannot simulate {feature}. Wrap another simulator in a ForwardTarget."
    )


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


def read_tables(path: str) -> Tables:
    config = v1.load_yaml(path)
    models = [*config.get("model_files", {}).values()]
    if len(models) > 1 or len(config.get("problems", ())) > 1:
        raise refuse("several models")
    if models and models[0].get("language") != "sbml":
        raise refuse(f"a model in {models[0].get('language')}")
    if config.get("extensions"):
        raise refuse(f"the extensions {', '.join(map(str, config['extensions']))}")
    # PEtab's own upgrade to version 2 would drop the scales, on which the priors are flat.
    return _first(path) if get_major_version(config) == 1 else _second(path)


def _first(path: str) -> Tables:
    problem = v1.Problem.from_yaml(path)
    problem.visualization_df, log, records = None, logging.getLogger("petab.v1.lint"), list[Any]()
    collect: Any = records.append  # Its complaints go to the error, and not to the log.
    log.addFilter(collect)
    try:
        faulty = v1.lint_problem(problem)
    finally:
        log.removeFilter(collect)
    if faulty:
        raise _invalid(path, [each.getMessage() for each in records if each.levelno >= logging.ERROR])
    priors, fixed, experiments, measurements = {}, {}, {}, []
    for name, row in _rows(problem.parameter_df).items():
        if int(row["estimate"]):
            numbers = [float(x) for x in _cells(row.get("objectivePriorParameters"))]
            family, scale = row.get("objectivePriorType", "parameterScaleUniform"), row["parameterScale"]
            priors[name] = read_prior(family, numbers, row["lowerBound"], row["upperBound"], scale)
        else:
            fixed[symbol(name)] = sympy.Float(row["nominalValue"])
    conditions = {
        name: {symbol(target): parse(value) for target, value in row.items() if target != "conditionName"}
        for name, row in _rows(problem.condition_df).items()
    }
    observables = _rows(problem.observable_df)
    formulas = {k: (parse(v["observableFormula"]), parse(v["noiseFormula"])) for k, v in observables.items()}
    for row in _rows(problem.measurement_df.reset_index(drop=True)).values():
        name, before = row["observableId"], row.get("preequilibrationConditionId")
        periods = ({-math.inf: before} if before else {}) | {0.0: row["simulationConditionId"]}
        experiment = ":".join(periods.values())
        experiments[experiment] = {time: conditions[condition] for time, condition in periods.items()}
        overrides = {
            symbol(f"{kind}Parameter{i}_{name}"): symbol(x) if isinstance(x, str) else sympy.Float(x)
            for kind in ("observable", "noise")
            for i, x in enumerate(_cells(row.get(f"{kind}Parameters")), 1)
        }
        own = observables[name]
        noise = own.get("noiseDistribution", "normal"), own.get("observableTransformation", "lin")
        where = name, experiment, float(row["time"]), row["measurement"]
        measurements.append(Measurement(*where, *_overridden(name, *formulas[name], overrides), *noise))
    return Tables(1, problem.model.to_sbml_str(), priors, fixed, experiments, measurements)


def _second(path: str) -> Tables:
    problem = v2.Problem.from_yaml(path)
    if errors := [str(each) for each in problem.validate() if each.level.name in ("ERROR", "CRITICAL")]:
        raise _invalid(path, errors)
    alias = {symbol(each.petab_id): symbol(each.model_id) for each in problem.mappings if each.model_id}
    priors = {
        each.id: read_prior(each.prior_distribution or "uniform", each.prior_parameters, each.lb, each.ub)
        for each in problem.parameters
        if each.estimate
    }
    fixed = {symbol(p.id): sympy.Float(p.nominal_value) for p in problem.parameters if not p.estimate}
    if mapped := [p.id for p in problem.parameters if str(alias.get(symbol(p.id), p.id)) != p.id]:
        raise refuse(f"a mapping of the parameter table's {mapped[0]} to another id")
    experiments: dict[str, dict[float, Changes]] = {"": {0.0: {}}}
    for experiment in problem.experiments:
        periods = experiments[experiment.id] = {}
        for period in experiment.sorted_periods:
            for change in problem.get_changes_for_period(period):
                target = symbol(change.target_id).xreplace(alias)
                periods.setdefault(period.time, {})[target] = change.target_value.xreplace(alias)
            periods.setdefault(period.time, {})
        if max(periods, default=-math.inf) == -math.inf:
            periods[0.0] = {}
    measurements, observables = [], {each.id: each for each in problem.observables}
    for row in problem.measurements:
        each = observables[row.observable_id]
        placeholders = each.observable_placeholders + each.noise_placeholders
        overrides = dict(zip(placeholders, row.observable_parameters + row.noise_parameters, strict=True))
        mean, spread = _overridden(each.id, each.formula, each.noise_formula, overrides)
        scale, _, family = each.noise_distribution.value.rpartition("-")
        where = each.id, row.experiment_id or "", row.time, row.measurement
        formulas = mean.xreplace(alias), spread.xreplace(alias)
        measurements.append(Measurement(*where, *formulas, family, scale or "lin"))
    return Tables(2, problem.model.to_sbml_str(), priors, fixed, experiments, measurements)


def _invalid(path: str, errors: list[str]) -> ValueError:
    return ValueError(f"{path} is no valid PEtab problem. {' '.join(errors)}")


def _overridden(name: str, mean: Any, spread: Any, overrides: Changes) -> tuple[Any, Any]:
    return mean.xreplace(overrides), spread.xreplace({symbol(name): mean}).xreplace(overrides)


def _rows(table: Any) -> dict[Any, dict[str, Any]]:
    """By id, without the empty cells."""
    rows = table.to_dict("index").items()
    return {name: {key: x for key, x in row.items() if not pandas.isna(x) and x != ""} for name, row in rows}
