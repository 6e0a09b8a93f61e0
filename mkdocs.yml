site_name: markovembed
site_description: Exact answers, smooth objectives and low-variance simulation for Markov models

exclude_docs: "*.py"

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc:
      permalink: true
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            extensions: [docs/example_headings.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true

nav:
  - index.md
  - tutorial.md
  - How to:
      - how-to/simulate.md
      - how-to/percentiles.md
      - how-to/service-levels.md
      - how-to/distributions.md
      - how-to/given-time.md
      - how-to/time-to-failure.md
      - how-to/verify-log.md
      - how-to/verify.md
      - how-to/pytest.md
      - how-to/tune.md
      - how-to/chains.md
      - how-to/prism.md
      - how-to/networks.md
      - how-to/staffing.md
      - how-to/server-farm.md
      - how-to/buffers.md
      - how-to/fit.md
      - how-to/variance-reduction.md
      - how-to/rare-events.md
      - how-to/event-simulation.md
      - how-to/gradients.md
      - how-to/optimize.md
      - how-to/gui.md
      - how-to/cluster.md
  - Mathematics:
      - mathematics/embedding.md
      - mathematics/exact-values.md
      - mathematics/tails.md
      - mathematics/repeating-levels.md
      - mathematics/time.md
      - mathematics/solvers.md
      - mathematics/verification.md
      - mathematics/logs.md
      - mathematics/networks.md
      - mathematics/formulas.md
      - mathematics/intervals.md
      - mathematics/control-variates.md
      - mathematics/rare-events.md
      - mathematics/event-controls.md
      - mathematics/gradient-estimators.md
      - mathematics/optimizers.md
  - Reference:
      - reference/models.md
      - reference/catalog.md
      - reference/commands.md
      - reference/api.md
      - reference/matrix-files.md
      - reference/prism.md
      - reference/network-files.md
      - reference/study-files.md
      - limits.md
  - About:
      - figures.md
      - differences.md
      - sources.md
      - architecture.md
