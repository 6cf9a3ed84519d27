site_name: ecoexplore
site_description: Regime maps, bifurcations and sensitivities of small ODE models
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            heading_level: 2
            line_length: 88
            members_order: __all__
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
markdown_extensions:
  - attr_list
  - toc:
      permalink: true
validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn
nav:
  - index.md
  - Start:
      - tutorial.md
      - explorer.md
      - gallery.md
      - figures.md
      - comparison.md
  - Models:
      - models.md
      - events.md
      - maps.md
      - delays.md
      - noise.md
      - model-files.md
  - Analyses:
      - results.md
      - labels.md
      - lyapunov.md
      - multistability.md
      - ensembles.md
      - large-sweeps.md
      - time-limits.md
      - backends.md
      - bifurcations.md
      - conditions.md
      - sensitivity.md
      - transients.md
      - fitting.md
      - report.md
  - Five papers:
      - papers/index.md
      - papers/alwan2024.md
      - papers/alwan2026.md
      - papers/mohammed2024.md
      - papers/sahi2024.md
      - papers/sahi2025.md
  - Reference:
      - command-line.md
      - api.md
      - glossary.md
      - engine.md
      - architecture.md
      - performance.md
