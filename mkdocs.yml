site_name: stomsfem-fx
site_description: Stochastic multiscale finite elements on FEniCSx
use_directory_urls: false  # so that the pages open from a folder, with no server

theme:
  name: material
  font: false  # the theme's fonts would come from another host
  features: [navigation.sections, navigation.footer, toc.follow, content.code.copy]
  palette: {primary: blue grey, accent: deep orange}

hooks: [docs/tools/pages.py]
watch: [stomsfem_fx, plugins, examples]
exclude_docs: |
  *.py
  __pycache__/
not_in_nav: |
  /files/
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # The anchors that git hosts make, so that one link serves both.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/tools/docstrings.py]
            docstring_style: null
            filters: ["!^_", "^__(call|len|getitem|iter)__$", "!^model_config$"]
            inherited_members: true
            line_length: 100
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true

nav:
  - Home: index.md
  - Learn:
      - The method: method.md
      - An aquifer: aquifer.md
      - A composite: composite.md
      - A new upscaler: tutorial.md
      - From the paper to the code: paper.md
      - The paper's studies: studies.md
      - Glossary: glossary.md
  - Input:
      - Case file: case-file.md
      - The equation: equation.md
      - Meshes and blocks: meshes.md
      - Grids and tables: data-files.md
      - Rasters and images: rasters.md
      - MODFLOW: modflow.md
      - Reservoir grids: reservoirs.md
      - Media and parametrizers: media.md
  - Running:
      - Commands and result files: results.md
      - Python API: python-api.md
      - The planner: planner.md
      - Errors: errors.md
      - Clusters: cluster.md
      - Performance: performance.md
      - Limits: limits.md
  - Upscalers:
      - gmsfem: gmsfem.md
      - msfem: msfem.md
      - spectral: spectral.md
      - averaging: averaging.md
      - lod: files/plugins/stomsfem-lod/README.md
      - The fine model: fine-model.md
  - Surrogates:
      - Interpolation: interpolation.md
      - Reduced basis: reduced-basis.md
  - Samplers:
      - Random samplers: samplers.md
      - Collocation: collocation.md
  - Extending:
      - Plugins: plugins.md
      - Local problems: local-problems.md
      - Architecture: architecture.md
      - Linear algebra: linear-algebra.md
      - Tests and this manual: testing.md
  - Reference:  # docs/tools/pages.py adds a page for each public package
      - Methods and options: methods.md
      - Public names: reference.md
