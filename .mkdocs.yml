site_name: mfam
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}
hooks: [docs/notebooks.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - What mfam is for: index.md
  - Guide: guide.md
  - Data:
      - Getting data in: data.md
      - Files: files.md
      - The command: command.md
  - Analysis:
      - Estimating: estimating.md
      - Which weights?: weights.md
      - B matrices: b-matrices.md
      - Missing values: missing.md
      - Confidence intervals and tests: inference.md
      - Diagnostics: diagnostics.md
      - Likelihood: likelihood.md
      - Pedigrees: pedigrees.md
      - Heritability: genetics.md
      - Twins: twins.md
      - The mixed model: mixed-model.md
      - Does the model fit?: model-fit.md
      - Mothers, sexes and groups: terms.md
      - Diseases and graded traits: liability.md
      - Planning a study: planning.md
  - Results:
      - Functions of the matrices: derived.md
      - Tables and saving: reporting.md
      - Plots: plots.md
  - Reference:
      - Methods: methods.md
      - Validation: validation.md
      - Scale and speed: scale.md
      - Limits: limits.md
      - Coming from other programs: names.md
      - Upgrading: upgrading.md
      - API: api.md
      - Architecture: architecture.md
validation:
  anchors: warn
extra_css: [style.css]
extra_javascript: ["https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-chtml.js"]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              returns_multiple_items: false
              returns_named_value: false
