# pgdk-bridge with the parallelproj package. From the project's folder:
#   conda env create -f environment.yml && conda activate pgdk-bridge && pgdk doctor
name: pgdk-bridge
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - parallelproj>=1.10,<3  # pin it below 2 for PyTomography's PET matrices
  - array-api-compat>=1.11
  - jinja2
  - matplotlib-base>=3.8
  - nibabel>=5.2
  - numba>=0.60
  - numpy>=1.26
  - scipy>=1.13
  - pip
  - pip:
      - -e .[test]
