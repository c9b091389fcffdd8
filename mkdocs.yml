site_name: napari-emseg
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site can be read from a folder
hooks: [scripts/manual.py]

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            members_order: source
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            # The second are for the docks' worker threads, and no promise to scripts.
            filters:
              - "!^_"
              - "!^(snapshot|fragment_graph|colour_table|synapse_reader|tracer|measurer|exporter)$"

nav:
  - Home: index.md
  - install.md
  - Tutorials: [tutorial.md, tutorial-objects.md, tutorial-methods.md]
  - How to:
      - your-tissue.md
      - damaged-stacks.md
      - painting.md
      - objects.md
      - outlines.md
      - proofreading.md
      - workspace.md
      - finding-synapses.md
      - synapses.md
      - measuring.md
      - team.md
      - sharing.md
      - figures.md
      - remote.md
      - scale.md
      - gpus.md
  - Methods: [methods.md, merging.md, celis.md, wide.md, sections.md, restoring.md]
  - Reference: [command-line.md, python.md, files.md, model-card.md, benchmarks.md, CHANGELOG.md]
  - For developers: [CONTRIBUTING.md, architecture.md, extending.md]
