site_name: unrollkit
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
hooks: [tools/mkdocs_hook.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            heading_level: 3
            show_source: false
            show_bases: false
            inherited_members: true
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            docstring_options: {warnings: false, returns_multiple_items: false}
markdown_extensions:
  - pymdownx.superfences
  - toc: {permalink: true}
nav:
  - Home: index.md
  - install.md
  - Walkthroughs:
      - Your scan: walkthroughs/scan.md
      - Your curve: walkthroughs/curve.md
      - Your network or operator: walkthroughs/own_network.md
      - Your paper's figure: walkthroughs/figure.md
  - Findings:
      - results.md
      - weights.md
      - benchmarks.md
  - Guides:
      - method.md
      - staged.md
      - studies.md
      - report.md
      - mlflow.md
      - evaluate.md
      - python.md
      - own_parts.md
      - clusters.md
      - paper.md
  - Reference:
      - settings.md
      - commands.md
      - api.md
      - data.md
      - formats.md
      - ct_scans.md
      - cone_beam.md
      - noncartesian.md
      - approximation.md
  - Contributing:
      - contributing.md
      - architecture.md
