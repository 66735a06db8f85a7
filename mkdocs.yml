site_name: jaspal
site_description: Nonconvex composite optimisation under constraints, on JAX
site_dir: build/site
# Each page is a file, so the site can be read from a disk with no server.
use_directory_urls: false

nav:
  - Home: index.md # README.md, added by the hook
  - Using jaspal:
      - guide.md
      - prox.md
      - semidefinite.md
      - statuses.md
      - Precision and devices: devices.md
      - migrating.md
      - faq.md
  - Reference:
      - reference.md
      - api.md
  - Methods and results:
      - method.md
      - benchmarks.md
      - paper.md
  - Contributing:
      - contributing.md

theme:
  name: readthedocs
  highlightjs: false # The theme would load it from another host. Pygments colours the code.
  navigation_depth: 3
extra_css: [site/style.css]

hooks: [docs/site/hook.py]
watch: [README.md, examples, jaspal]
exclude_docs: |
  /site/*
  !/site/style.css
not_in_nav: /source/

# `make docs` fails on any warning.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
      pygments_style: default
  - pymdownx.superfences
  - toc:
      permalink: "#"
      # The anchors that GitHub gives the same headings.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            line_length: 88
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
