"""Problems on the model of examples/binding, whose solution is known in closed form."""

import locale
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats

import torchis
from torchis import interop

EXAMPLE = Path(__file__).parents[2] / "examples/binding"
MATH = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'
TIME = '<csymbol encoding="text" definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
RATES = {"k_on": 0.7, "k_off": 0.4}
SECOND = """
format_version: 2.0.0
model_files: {binding: {language: sbml, location: model.xml}}
parameter_files: [parameters.tsv]
condition_files: [conditions.tsv]
experiment_files: [experiments.tsv]
observable_files: [observables.tsv]
measurement_files: [measurements.tsv]
"""
pytestmark = pytest.mark.filterwarnings("ignore:::petab")  # It uses what pandas has deprecated.
PARAMETERS = "parameterId|parameterScale|lowerBound|upperBound|nominalValue|estimate\n"


@pytest.fixture(autouse=True)
def _in_a_copy_of_the_example(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(EXAMPLE, tmp_path / "problem"))


def load(**tables):
    for name, text in tables.items():
        Path(f"{name}.tsv").write_text("\n".join(map(str.strip, text.splitlines())).replace("|", "\t"))
    return interop.from_petab("problem.yaml")


def simple(*names, formula="bound", noise="0.1", times=(1,), conditions="conditionId|ligand\nc|1", **tables):
    """One observable in one condition, with data of 0.5. These `names` are estimated beside the rates."""
    usual = {
        "parameters": PARAMETERS + "".join(f"{name}|lin|0|9|1|1\n" for name in (*RATES, *names)),
        "observables": f"observableId|observableFormula|noiseFormula\ny|{formula}|{noise}",
        "measurements": "observableId|simulationConditionId|time|measurement\n"
        + "".join(f"y|c|{t}|0.5\n" for t in times),
    }
    return load(**usual | tables, conditions=conditions)


def edit(old, new, path="model.xml"):
    text = Path(path).read_text("utf-8")
    assert old in text
    Path(path).write_text(text.replace(old, new))


def add(xml, parameter=""):
    edit(
        "<listOfReactions>" if "Rules" in xml else "</model>",
        xml + ("<listOfReactions>" if "Rules" in xml else "</model>"),
    )
    if parameter:
        edit(
            "</listOfParameters>",
            f'<parameter id="{parameter}" value="0" constant="false"/></listOfParameters>',
        )


def bound(time, ligand=1.0, start=0.0, total=1.0, k_on=0.7, k_off=0.4):
    rate = k_on * ligand + k_off
    return total * k_on * ligand / rate + (start - total * k_on * ligand / rate) * np.exp(
        -rate * np.asarray(time)
    )


def value(target, **point):
    rows = torch.tensor([[(RATES | point)[name] for name in target.names]], dtype=torch.float64)
    return float(target.evaluate(rows).log_likelihood)


def test_the_example_is_fitted_with_workers_and_reopens():
    def exact(k_on, k_off):
        """The log-likelihood, with the gain and the sd of the blot integrated out."""
        table, rates = (
            pd.read_csv("measurements.tsv", sep="\t"),
            {"k_on": k_on[..., None], "k_off": k_off[..., None]},
        )
        doses = table.simulationConditionId.map({"low": 0.5, "high": 3}).to_numpy()
        means, seen = (
            bound(table.time, doses, bound(np.inf, 0.1, **rates), **rates),
            table.measurement.to_numpy(),
        )
        squares = 12 * np.log(seen[12:] / means[..., 12:]).var(-1)
        sds = np.geomspace(0.01, 1, 100)
        blot = (np.exp(-squares[..., None] / (2 * sds**2)) / (2 * np.pi * sds**2) ** 5.5).mean(-1)
        blot = np.log(blot / np.sqrt(12) / np.log(1000)) - np.log(seen[12:]).sum()
        return stats.norm.logpdf(seen[:12], 1 - means[..., :12], 0.03).sum(-1) + blot

    target = load()
    assert (target.names, target.model_prior.dim) == (["k_on", "k_off", "gain", "sd_blot"], 2)
    result = torchis.sample(target, seed=0, workers=2, directory="run", progress=False)
    logs = np.stack(np.meshgrid(*[np.linspace(-2.5, 0.5, 150)] * 2))
    weights = np.exp(exact(*np.exp(logs)))
    means = (logs * weights).sum((1, 2)) / weights.sum()
    sds = np.sqrt((logs**2 * weights).sum((1, 2)) / weights.sum() - means**2)
    drawn = result.draws(4000)[:, :2].log().numpy()
    assert result.reliable
    assert np.abs((drawn.mean(0) - means) / sds).max() < 0.15
    assert drawn.std(0) == pytest.approx(sds, rel=0.1)
    assert result.log_evidence == pytest.approx(
        np.log(weights.sum() * (3 / 149 / np.log(1e4)) ** 2), abs=0.15
    )
    blot = result.predictions["blot"]
    assert (
        np.abs(np.log(np.asarray(blot.mean / blot.observed))).max() < 0.4
    )  # So the gain is in the prediction.
    panels = {axes.get_ylabel(): axes for axes in result.plot_fit().axes}
    assert {"share_free", "blot"} <= set(panels)
    assert [text.get_text() for text in panels["blot"].get_legend().get_texts()] == [
        "basal:low",
        "basal:high",
    ]
    again = torchis.sample(load(), directory="run", progress=False)
    assert (again.log_evidence, again.num_evaluations) == (result.log_evidence, result.num_evaluations)


@pytest.mark.parametrize(("family", "law"), [("normal", stats.norm), ("laplace", stats.laplace)])
@pytest.mark.parametrize(("scale", "base"), [("lin", None), ("log", np.e), ("log10", 10)])
def test_overrides_scales_and_families(family, law, scale, base):
    target = simple(
        "gain", "sd",
        observables=f"""observableId|observableFormula|noiseFormula|observableTransformation|noiseDistribution
        y|observableParameter1_y * bound + observableParameter2_y|noiseParameter1_y|{scale}|{family}""",
        measurements="""observableId|simulationConditionId|time|measurement|observableParameters|noiseParameters
        y|c|2|0.9|gain;0.25|sd
        y|c|inf|1.2|3;k_on|0.2
        y|c|2|0.8|gain;gain|sd""",
    )  # fmt: skip
    assert target.names[target.model_prior.dim :] == ["gain", "sd"]
    means = np.array([1.5 * bound(2) + 0.25, 3 * bound(np.inf) + 0.7, 1.5 * bound(2) + 1.5])
    seen, spreads = np.array([0.9, 1.2, 0.8]), [0.3, 0.2, 0.3]
    terms = law.logpdf(seen, means, spreads)
    if base:
        terms = law.logpdf(*np.log([seen, means]) / np.log(base), spreads) - np.log(seen * np.log(base))
    assert value(target, gain=1.5, sd=0.3) == pytest.approx(terms.sum(), abs=1e-5)
    gappy = target.with_data({"y": [0.9, np.nan, 0.8]})
    assert value(gappy, gain=1.5, sd=0.3) == pytest.approx(terms[[0, 2]].sum(), abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "mean"),
    [
        ("g * bound + h * free", lambda b, t: 2 * b + 0.3 * (1 - b)),
        ("bound^g / (h + bound^g)", lambda b, t: b**2 / (0.3 + b**2)),
        (
            "piecewise(g * bound, time > 1 && bound > h, h)",
            lambda b, t: np.where((t > 1) & (b > 0.3), 2 * b, 0.3),
        ),
        (
            "max(h, min(g, bound)) + tan(g) + abs(h - free)",
            lambda b, t: b.clip(0.3) + np.tan(2) + abs(b - 0.7),
        ),
        ("log10(g + h * exp(bound)) + sqrt(g)", lambda b, t: np.log10(2 + 0.3 * np.exp(b)) + np.sqrt(2)),
        ("g + h", lambda b, t: 2.3 + 0 * b),
    ],
)
def test_any_formula_of_nuisance_parameters_costs_no_calls(formula, mean):
    times = np.array([0, 0.5, 3])
    target = simple("g", "h", formula=formula, noise=f"0.1 + h * ({formula})^2", times=times)
    assert target.model_prior.layout.names == list(RATES)
    means = mean(bound(times), times)
    assert value(target, g=2, h=0.3) == pytest.approx(
        stats.norm.logpdf(0.5, means, 0.1 + 0.3 * means**2).sum(), abs=1e-5
    )


def test_initial_assignments_follow_the_conditions_and_empty_cells_the_model():
    target = simple(
        "dose",
        conditions="conditionId|total|ligand|bound\nbefore|dose|0.2|0.5\nkept|||\nreset|dose|3|0",
        measurements="""observableId|preequilibrationConditionId|simulationConditionId|time|measurement
        y||before|1|0
        y|before|kept|1|0
        y|before|reset|1|0""",
    )
    steady = bound(np.inf, 0.2, total=2.5)
    expected = bound(1, 0.2, 0.5, 2.5), bound(1, 1, steady, 2.5), bound(1, 3, 0, 2.5 - steady)
    assert target.model(RATES | {"dose": 2})["y"] == pytest.approx(expected, rel=1e-6)


def second(experiments="e|1|low\ne|3|pulse", times=(1, 2, 3, 5)):
    Path("problem.yaml").write_text(SECOND)
    return load(
        parameters="""parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters
        k_on|0.1|9|1|true|log-uniform|0.01;5
        k_off|0|9|1|true|gamma|2;3""",
        conditions="conditionId|targetId|targetValue\nlow|ligand|0.5\npulse|bound|bound + k_on\npulse|cell|5",
        experiments=f"experimentId|time|conditionId\n{experiments}",
        observables="observableId|observableFormula|noiseFormula|noiseDistribution\ny|bound|0.1|normal",
        measurements="observableId|experimentId|time|measurement\n"
        + "".join(f"y|e|{t}|0.5\n" for t in times),
    )


def test_periods_and_priors_of_version_2():
    target = second()
    expected = *bound([0, 1], 0.5), *bound([0, 2], 0.5, bound(2, 0.5) + 0.7, 1.7)
    assert target.model(RATES)["y"] == pytest.approx(expected, rel=1e-6)
    gamma = stats.gamma(2, scale=3)
    assert float(target.prior.log_density(torch.tensor([[0.7, 0.4]], dtype=torch.float64))) == pytest.approx(
        stats.loguniform(0.1, 5).logpdf(0.7) + np.log(gamma.pdf(0.4) / gamma.cdf(9))
    )


@pytest.mark.parametrize(
    ("scale", "prior", "density"),
    [
        ("log10", "|", lambda x: 1 / x),
        ("log10", "uniform|0;20", lambda x: 1.0),
        ("log", "parameterScaleUniform|-9;9", lambda x: 1 / x),
        ("log10", "parameterScaleNormal|0.2;0.3", lambda x: stats.norm.pdf(np.log10(x), 0.2, 0.3) / x),
        ("log", "parameterScaleLaplace|0.2;0.3", lambda x: stats.laplace.pdf(np.log(x), 0.2, 0.3) / x),
        ("log10", "logNormal|0.2;0.3", lambda x: stats.norm.pdf(np.log(x), 0.2, 0.3) / x),
        ("lin", "normal|-9;1", lambda x: np.exp(-9 * x - x**2 / 2)),
    ],
)
def test_priors_are_on_their_scale_and_cut_at_the_bounds(scale, prior, density):
    header = PARAMETERS.strip() + "|objectivePriorType|objectivePriorParameters\n"
    target = simple(parameters=f"{header}k_on|{scale}|0.5|8|1|1|{prior}")
    latent = torch.tensor([[-2.0], [0], [1]], dtype=torch.float64)
    masses = [
        integrate.quad(density, 0.5, x)[0] for x in [*target.prior.from_latent(latent).flatten().tolist(), 8]
    ]
    assert np.divide(masses[:3], masses[3]) == pytest.approx(stats.norm.cdf([-2, 0, 1]), rel=1e-5)


EVENT = f"""<listOfEvents><event useValuesFromTriggerTime="true">
<trigger initialValue="false" persistent="true">
{MATH.format(f"<apply><geq/>{TIME}<cn>2</cn></apply>")}</trigger><listOfEventAssignments>
<eventAssignment variable="bound">{MATH.format("<cn>0</cn>")}</eventAssignment>
</listOfEventAssignments></event></listOfEvents>"""


def timed(relation, time):
    return f"<apply><{relation}/>{TIME}<cn>{time}</cn></apply>"


def rule(kind, math, variable=' variable="x"'):
    return f"<listOfRules><{kind}Rule{variable}>{MATH.format(math)}</{kind}Rule></listOfRules>"


def test_events_fire_in_every_call():
    add(EVENT)
    model = simple(times=(1, 3)).model
    for _ in range(2):
        assert model(RATES)["y"] == pytest.approx([bound(1), bound(1, total=1 - bound(2))], rel=1e-6)


@pytest.mark.parametrize("height", [1, 1e9])
def test_a_brief_pulse_between_two_measurements_is_not_missed(height):
    piece = f"<piece><cn>{height:.0f}</cn><apply><and/>{timed('gt', 50)}{timed('lt', 50.1)}</apply></piece>"
    add(rule("rate", f"<piecewise>{piece}<otherwise><cn>0</cn></otherwise></piecewise>"), "x")
    assert simple(formula="x", times=(100,)).model(RATES)["y"] == pytest.approx([0.1 * height], rel=1e-5)


@pytest.mark.parametrize(
    ("slope", "time"),
    [("<apply><exp/><ci>x</ci></apply>", 2), ("<cn>0.001</cn>", "inf")],
    ids=["blows up", "never rests"],
)
def test_a_failed_integration_is_a_quiet_impossible_point(slope, time, capfd):
    add(rule("rate", slope), "x")
    target = simple(times=(time,))
    made = target.evaluate(torch.tensor([[0.7, 0.4]], dtype=torch.float64))
    assert made.failed.all()
    assert not target.refused(made).any()
    assert not capfd.readouterr().err


def test_other_noise_comes_from_the_tables_and_reuses_the_runs():
    result = torchis.AdaptiveLoop(load(), proposal=torchis.proposals.FromPrior(), seed=0).run(4)
    with pytest.raises(ValueError, match="drop the scalings"):
        load().with_data(noise=0.1)
    edit("0.03", "0.05", "observables.tsv")
    points, (values, _) = (target := load()).reuse(result)
    assert torch.allclose(values, torch.cat([target.evaluate(row[None]).log_likelihood for row in points]))
    assert (values != result.history.log_likelihood).all()
    assert simple("sd", noise="sd").with_data(noise=0.1).names == list(RATES)


def test_threads_and_copies_agree_and_leave_the_locale_alone():
    before = locale.setlocale(locale.LC_ALL)
    model, points = load().model, [{"k_on": k, "k_off": 1 / k} for k in np.geomspace(0.1, 10, 12)]
    expected = [model(point)["blot"] for point in points]
    with ThreadPoolExecutor(3) as pool:
        found = [each["blot"] for each in pool.map(cloudpickle.loads(cloudpickle.dumps(model)), points[::-1])]
    assert np.array_equal(found[::-1], expected)
    assert locale.setlocale(locale.LC_ALL) == before


@pytest.mark.parametrize(
    ("path", "old", "new"),
    [("model.xml", 'Concentration="0"', 'Concentration="1"'), ("conditions.tsv", "0.5", "0.6")],
)
def test_a_directory_notices_an_edited_problem(path, old, new):
    def run():
        torchis.AdaptiveLoop(load(), proposal=torchis.proposals.FromPrior(), directory="run").run(4)

    run()
    edit(old, new, path)
    with pytest.warns(UserWarning, match="PEtab problem"):
        run()


@pytest.mark.parametrize(
    ("xml", "message"),
    [
        (EVENT, "events together with"),
        (rule("algebraic", "<apply><minus/><ci>x</ci><ci>bound</ci></apply>", ""), "algebraic rules"),
    ],
    ids=["event", "algebraic"],
)
def test_what_cannot_be_simulated_is_refused_by_name(xml, message):
    add(xml, "x")
    with pytest.raises(NotImplementedError, match=message):
        second()


def test_a_model_in_another_language_is_refused():
    Path("problem.yaml").write_text(SECOND.replace("sbml", "pysb"))
    with pytest.raises(NotImplementedError, match="pysb"):
        load()


def test_faults_in_the_tables_are_named():
    with pytest.raises(ValueError, match="gian"):
        simple(formula="gian * bound")
    with pytest.raises(ValueError, match="before the start"):
        second(times=(0, 2))


@pytest.mark.parametrize("cell", ["formula", "noise", "conditions"])
def test_formulas_are_never_run(cell):
    code = "open('ran', 'w')"
    with pytest.raises(ValueError, match=r"(?i)pars|valid"):
        simple(**{cell: f"conditionId|ligand\nc|{code}" if cell == "conditions" else code})
    assert not Path("ran").exists()


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "roadrunner", None)
    with pytest.raises(ImportError, match=r"libroadrunner.*\[petab\]"):
        _ = interop.from_petab
