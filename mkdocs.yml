site_name: tensorextrap
site_description: Slow iterations made fast, on PyTorch
strict: true
exclude_docs: "*.py"
extra_css: [wide.css]
hooks: [docs/hooks.py]
validation:
  anchors: warn
  omitted_files: warn

theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            filters: ["!^_"]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: { generic: true }

nav:
  - Overview: index.md
  - Solving:
      - quickstart.md
      - choosing.md
      - recycling.md
      - devices.md
      - migrating.md
  - Models:
      - training.md
      - optimizer.md
      - deepinv.md
  - Limits:
      - sequences.md
      - series.md
  - Ready solvers:
      - imaging.md
      - lowrank.md
      - graphs.md
      - equations.md
      - cli.md
      - files.md
      - gallery.md
  - How it works:
      - mathematics.md
      - policy.md
      - survey.md
      - architecture.md
      - extending.md
  - Performance:
      - performance/index.md
      - performance/evaluations.md
      - performance/divergent.md
      - performance/algebras.md
      - performance/recycling.md
      - performance/step.md
      - performance/launches.md
      - performance/training.md
      - performance/optimizer.md
      - performance/sequences.md
      - performance/imaging.md
      - performance/lowrank.md
      - performance/graphs.md
      - performance/equations.md
      - performance/files.md
  - reference.md
