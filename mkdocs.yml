site_name: unfolded-admm
site_dir: build/site
strict: true
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            docstring_section_style: list
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
nav:
  - index.md
  - Tutorials:
      - tutorials/paper.md
      - tutorials/recording.md
      - tutorials/5g.md
      - tutorials/radio.md
      - tutorials/own_data.md
      - tutorials/sionna.md
      - tutorials/block.md
  - Guides: [cell.md, hardware.md, training.md, evaluation.md, captures.md, fronthaul.md, speed.md]
  - method.md
  - code.md
  - results.md
  - reference.md
  - formats.md
  - contributing.md
