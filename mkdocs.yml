site_name: torchis
site_description: Bayesian inference from hundreds of calls of a slow likelihood
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options:
              warn_unknown_params: false
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Quickstart: index.md
  - Tutorial: tutorial.md
  - How to:
      - Forward models: forward-models.md
      - Error models: errors.md
      - Priors and likelihoods: targets.md
      - Results: results.md
      - Findings: findings.md
      - Pyro models: pyro.md
      - PEtab problems: petab.md
      - Cobaya: cobaya.md
      - Executables: programs.md
      - Resuming and reusing runs: resuming.md
      - Many workers and clusters: clusters.md
      - Reweighting: reweighting.md
      - GPUs: gpu.md
      - Writing a part: writing-a-part.md
  - Methods:
      - Choosing a method: choosing.md
      - The default method: default-method.md
      - BIS: bis.md
      - RADIS: radis.md
      - AIS: ais.md
  - Reference:
      - Verdicts: verdicts.md
      - Architecture: architecture.md
      - Fitting simulators to data: calibrations.md
      - Benchmarks: benchmarks.md
      - The papers, reproduced: reproduction.md
      - File formats: formats.md
      - API: reference.md
