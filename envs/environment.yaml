# conda env create -f envs/environment.yaml
name: tred-stages
channels: [conda-forge]
dependencies:
  - python=3.14
  - pip
  - pip:
      - -c constraints.txt
      - -e ..
