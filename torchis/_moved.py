"""The former names of modules, which pickled results still hold."""

import sys

from torchis.core import estimate, frame, history, layout, mixture, prediction, samples

for _module in estimate, frame, history, layout, mixture, prediction, samples:
    sys.modules[_module.__name__.replace(".core.", ".")] = _module
