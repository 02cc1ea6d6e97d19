site_name: bldgx
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
hooks:
  - tools/manual_hooks.py
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
nav:
  - Home: index.md
  - install.md
  - tutorial.md
  - Jobs: [update-a-cadastre.md, count-a-settlement.md, map-a-county.md]
  - Using it: [predict.md, guides.md, qgis.md, correct.md, compare.md, update.md, count.md, measure.md, web-maps.md, heights.md, evaluate.md, training.md, own-models.md, gpu.md, scale.md]
  - Reference: [commands.md, api.md, inputs.md, outputs.md, editing.md, models.md, networks.md, speed.md, formats.md]
  - architecture.md
