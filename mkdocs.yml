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
            show_attribute_values: false
            members_order: source
            show_bases: false
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - index.md
  - gallery.md
  - Coming from:
      - casadi.md
      - pyomo.md
      - collocation.md
  - Guide:
      - stating.md
      - data.md
      - solving.md
      - reading.md
      - junctions.md
      - accuracy.md
      - failures.md
  - Further:
      - choices.md
      - infinite.md
      - peaks.md
      - realtime.md
      - predictive.md
      - sweeps.md
      - files.md
      - uncontrolled.md
      - flexible.md
  - Theory:
      - method.md
      - equations.md
      - system.md
      - papers.md
  - Course:
      - course.md
      - course/0_minimum_principle.md
      - course/1_weak_form.md
      - course/2_costates.md
      - course/3_constraints.md
      - course/4_error.md
      - course/5_collocation.md
      - course/6_certificate.md
      - course/solutions.md
  - Reference:
      - api.md
      - limits.md
      - benchmarks.md
      - contributing.md
