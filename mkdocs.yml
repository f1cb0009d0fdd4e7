site_name: epibayes
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}  # types are in the signatures
            docstring_section_style: list
            heading_level: 3
            filters: ["!^_|^(apply|assembled|begins|build|counts_flow|folded|inputs|inputs_of|is_written_in|numbered|observed|refuse_pulses|simulator_values|steps|summed|terms_in_order|written_out)$"]
            inherited_members: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
nav:
  - index.md
  - tutorial.md
  - How to declare a model:
      - model-files.md
      - systems.md
      - studies.md
      - data.md
      - observations.md
      - time.md
      - pymc.md
      - from-other-tools.md
  - How to use a fit:
      - checks.md
      - forecasts.md
      - weekly.md
      - scenarios.md
      - decisions.md
      - report.md
      - clusters.md
  - Methods:
      - inference.md
      - reproduction-numbers.md
      - rt.md
      - solvers.md
      - stochastic.md
      - agents.md
  - The papers:
      - two-patch.md
      - tracing.md
      - districts.md
      - aerosol.md
      - fangcang.md
      - reopening.md
  - Reference:
      - troubleshooting.md
      - performance.md
      - api.md
      - architecture.md
      - adding-a-paper.md
