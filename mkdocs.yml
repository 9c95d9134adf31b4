site_name: keras_adasgd
site_description: Keras optimizers that find their own learning rate
site_dir: build/site

nav:
  - Start: index.md
  - Guides:
      - guides/from-adam.md
      - guides/fine-tuning.md
      - guides/transformer.md
      - guides/games.md
      - guides/early-stopping.md
      - guides/own-loop.md
      - guides/tfds.md
      - guides/paper.md
      - upgrading.md
  - Reference:
      - reference/api.md
      - reference/compatibility.md
      - reference/troubleshooting.md
  - How it works:
      - AdaAdam: how-it-works/adaadam.md
      - AdaSOAP: how-it-works/adasoap.md
      - how-it-works/constants.md
      - AdaSGD: how-it-works/adasgd.md
      - how-it-works/code.md
  - Results:
      - results/whole.md
      - results/recipes.md
      - results/quality.md
      - results/speed.md
      - results/paper.md
      - results/quadratics.md
      - results/running.md

not_in_nav: |
  benchmarks/
  examples/
exclude_docs: |
  hooks.py
  __pycache__/
hooks: [docs/hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]

extra_css: [site.css]

markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            docstring_section_style: list
            show_root_heading: true
            show_root_full_path: false
            show_bases: false
            show_source: false
            members: false
            merge_init_into_class: true
            separate_signature: true
