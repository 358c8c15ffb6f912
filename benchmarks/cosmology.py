"""The CAMB example against true calls and beside the scalar method: `python -m benchmarks.cosmology`."""

import tempfile

from scipy import stats

import torchis
from benchmarks.report import save_figure, table, write_section
from examples.cosmology import PRIOR, TRUTH, observe, spectra

EFFECTIVE_SIZE = 200


def row(label, result, samples, check):
    sds = check.cov.diagonal().sqrt()
    shift, widths = ((samples.mean - check.mean) / sds).abs().max(), samples.cov.diagonal().sqrt() / sds
    gaps = ["", ""] if samples is check else [f"{shift:.2f}", f"{widths.min():.2f} to {widths.max():.2f}"]
    verdict = "reliable" if result.reliable else ", ".join(f"`{doubt.name}`" for doubt in result.doubts)
    evidence = f"{result.log_evidence:.2f} ± {result.log_evidence_error:.2f}"
    return [label, result.num_evaluations, verdict, evidence, *gaps]


def main():
    data, sds = observe()
    target = torchis.ForwardTarget(spectra, PRIOR, data, noise=sds)

    def log_likelihood(p):
        outputs = spectra(p)
        return sum(stats.norm.logpdf(data[name], outputs[name], sds[name]).sum() for name in data)

    with tempfile.TemporaryDirectory() as directory:
        emulated = torchis.sample(target, seed=0, directory=directory)
        exact = torchis.sample(target, seed=0, directory=directory, effective_size=EFFECTIVE_SIZE)
    scalar, check = torchis.sample(log_likelihood, PRIOR, seed=0), exact.evaluated

    figure = emulated.plot_posterior(TRUTH, parameters=list(PRIOR), label="outputs")
    scalar.plot_posterior(fig=figure, color="darkorange", label="one log-likelihood")
    header = ["Run", "Calls", "Verdict", "Log evidence", "Largest shift of a mean (sds)", "Ratios of sds"]
    rows = [
        row("Outputs", emulated, emulated.samples, check),
        row("One log-likelihood", scalar, scalar.samples, check),
        row(f"Outputs, extended with `effective_size={EFFECTIVE_SIZE}`", exact, check, check),
    ]
    text = f"""
## A real simulator: CAMB

`python -m benchmarks.cosmology`, with the `camb` extra and seed 0. `examples/cosmology.py` fits six
cosmological parameters to {sum(map(len, data.values()))} simulated band powers of the
microwave background. A call takes a few seconds.

The first two rows are compared with the last, which weighs true calls and owes nothing to an emulator's
accuracy. Its {check.ess:.0f} effective points fix each mean to {check.ess**-0.5:.2f} sds, and each sd to
{(2 * check.ess) ** -0.5:.0%}.

{table(header, rows)}

![The two posteriors, with the true values]({save_figure(figure, "cosmology")})
"""
    write_section("calibrations.md", "cosmology", text)


if __name__ == "__main__":
    main()
