site_name: sdlbfgs
site_description: Stochastic quasi-Newton training for PyTorch
use_directory_urls: false  # so that the site opens from disk

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [style.css]

nav:
  - Home: index.md
  - The paper's method:
      - The method: method.md
      - On your own network: adaptive.md
      - In your own loop: library.md
      - Under Lightning: lightning.md
      - The paper's figures: reproduction.md
  - Comparing optimizers:
      - Walk-through: walkthrough.md
      - Weights & Biases: wandb.md
      - Your own optimizer: own-optimizer.md
      - Studies: studies.md
      - Sweeps: sweeps.md
      - Reports: reports.md
      - Your own data: own-data.md
      - Your own code: own-code.md
      - The suite's results: suite.md
  - Other optimizers:
      - LevenbergMarquardt: least-squares.md
      - StochasticGaussNewton: gauss-newton.md
      - SSBroyden: broyden.md
      - minimize: auto.md
      - AutoSOAP: autosoap.md
  - Reference:
      - Config keys: config.md
      - Python API: api.md
      - Run folders: runs.md
      - On a GPU: gpu.md
      - More than one process: scaling.md
      - Performance: performance.md
      - Changes: CHANGELOG.md
      - Contributing: CONTRIBUTING.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

hooks:
  - scripts/mkdocs_hooks.py

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            heading_level: 3
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
