site_name: mfam
theme:
  name: readthedocs
nav:
  - Guide: index.md
  - Getting data in: data.md
  - Estimating: estimating.md
  - Which weights?: weights.md
  - Inference: inference.md
  - Likelihood: likelihood.md
  - Planning and plots: planning.md
  - The command: command.md
  - Scale and speed: scale.md
  - Methods: methods.md
  - Validation: validation.md
  - Limits: limits.md
  - Coming from FCOR or R: names.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  anchors: warn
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
