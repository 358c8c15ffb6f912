"""What a result says of the model and the data, where the verdict speaks of the computation."""

from torchis.result.findings.finding import Finding
from torchis.result.findings.parameters import ABOUT_THE_PRIOR, parameter_findings
from torchis.result.findings.residuals import residual_findings

__all__ = ["ABOUT_THE_PRIOR", "Finding", "parameter_findings", "residual_findings"]
