site_name: mmr-dask
site_description: Give each multimapping read the place that best fits the coverage around it
site_dir: site
exclude_docs: |
  *.py
  __pycache__/

theme:
  name: readthedocs
  highlightjs: false # it would be loaded from another site

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Start:
      - start/installing.md
      - start/first-run.md
      - start/upgrading.md
  - Guide:
      - guide/resolving.md
      - guide/objectives.md
      - guide/counting.md
      - guide/tracks.md
      - guide/cohorts.md
      - guide/clusters.md
  - Recipes:
      - recipes/aligners.md
      - recipes/counters.md
      - recipes/molecules.md
      - recipes/queries.md
  - Coming from MMR:
      - from-mmr.md
  - Reference:
      - reference/options.md
      - reference/python.md
      - reference/output.md
      - reference/table.md
      - reference/input-files.md
      - reference/aligners.md
      - reference/limits.md
      - reference/terms.md
  - How it works:
      - how-it-works/candidates.md
      - how-it-works/objectives.md
      - how-it-works/likelihood.md
      - how-it-works/parallel.md
  - Other tools:
      - tools/transcripts.md
      - tools/evaluation.md
      - tools/optical.md
      - tools/simulation.md
  - Benchmarks:
      - benchmarks.md
  - Development:
      - development/architecture.md
      - development/adding-an-objective.md
      - development/tests.md
