site_name: ixtrial
use_directory_urls: false
theme:
  name: readthedocs
  # It would be fetched from the network, and the site should work without one.
  highlightjs: false
extra_css: [site.css]
hooks: [scripts/site_hooks.py]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 2
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: source
            merge_init_into_class: false
            filters: ["!^_"]
            docstring_section_style: list

nav:
  - Home: index.md
  - Start:
      - Installing: install.md
      - Tutorial: tutorial.md
      - which-model.md
  - Plan:
      - planning.md
      - power.md
      - randomisation.md
      - simulation.md
  - Analyse:
      - data.md
      - analysis.md
      - shapes.md
      - visits.md
      - events.md
      - plans.md
  - Verify:
      - verification.md
      - sas.md
  - The engines:
      - engines.md
      - after-the-fit.md
      - bridge.md
      - method.md
      - speed.md
  - Reference:
      - options.md
      - api.md
      - api-engines.md
      - formats.md
      - architecture.md
