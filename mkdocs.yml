site_name: mogd
site_description: Train on several losses or rewards at once, without guessing their weights.
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another site
use_directory_urls: false  # so that site/index.html opens without a server

nav:
  - index.md
  - optimizer.md
  - goal.md
  - tune.md
  - trainers.md
  - options.md
  - symptoms.md
  - training.md
  - comparing.md
  - fronts.md
  - learning.md
  - sac.md
  - runs.md
  - from-sb3.md
  - environments.md
  - related.md
  - theory.md
  - glossary.md
  - api.md
  - Benchmarks:
      - benchmarks.md
      - benchmarks/deep.md
      - benchmarks/optimizer.md
      - benchmarks/limits.md
      - benchmarks/cost.md
      - benchmarks/paper.md
      - benchmarks/sb3.md
      - benchmarks/shaping.md
      - benchmarks/fronts.md
  - layout.md

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
