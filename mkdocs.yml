site_name: weakhamcasadi
site_description: Optimal control by weak Hamiltonian finite elements
# Pages link by file name, so the built site opens from a folder too.
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [theme/extra.css]
hooks: [docs/theme/hooks.py]
watch: [examples, weakhamcasadi]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - attr_list
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.details
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/theme/docstrings.py]
            heading_level: 3
            inherited_members: true
            filters: ["!^_"]
            separate_signature: true
            line_length: 96
            show_signature_annotations: true
            show_attribute_values: false
            members_order: source
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - First steps:
      - index.md
      - gallery.md
      - casadi.md
      - pyomo.md
  - Guides:
      - stating.md
      - solving.md
      - reading.md
      - junctions.md
      - accuracy.md
      - failures.md
      - Kinds of problem:
          - choices.md
          - infinite.md
          - peaks.md
          - uncontrolled.md
          - flexible.md
      - Solving again:
          - realtime.md
          - predictive.md
          - sweeps.md
  - Reference:
      - api.md
      - data.md
      - files.md
      - equations.md
      - system.md
      - limits.md
  - Background:
      - method.md
      - collocation.md
      - benchmarks.md
      - papers.md
      - The course:
          - course.md
          - course/0_minimum_principle.md
          - course/1_weak_form.md
          - course/2_costates.md
          - course/3_constraints.md
          - course/4_error.md
          - course/5_collocation.md
          - course/6_certificate.md
          - course/solutions.md
      - contributing.md
