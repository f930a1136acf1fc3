# conda env create -f environment.yml && conda activate micmac-suite
# FGBuster is optional, and is on neither conda-forge nor PyPI; docs/install.md adds it.
name: micmac-suite
channels:
  - conda-forge
dependencies:
  - python=3.11
  - git # for a project whose `micmac init` came from a git URL
  - pip
  - pip:
      - --constraint requirements.txt
      - --editable .[slurm]
