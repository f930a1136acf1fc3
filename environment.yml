# conda env create -f environment.yml && conda activate micmac-suite
name: micmac-suite
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.11
  - git
  - pip
  - pip:
      - --constraint requirements.txt
      - --editable .[slurm]
      # Optional: the parametric method uses it when it is there. It is not on PyPI, and it
      # imports six without asking for it.
      - six
      - fgbuster @ git+https://github.com/fgbuster/fgbuster.git
