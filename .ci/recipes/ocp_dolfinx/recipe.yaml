# rattler-build build --recipe-dir .ci/recipes --channel conda-forge --output-dir build/channel
package:
  name: ocp_dolfinx
  version: "0.1.0"

source:
  path: ../../..

build:
  noarch: python
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - ocp-dolfinx = ocp_dolfinx._cli:main

requirements:
  host:
    - python 3.12.*
    - pip
    - setuptools >=77
  run:
    - python >=3.12
    - fenics-dolfinx 0.11.*
    - petsc * real_*
    - checkpoint_schedules >=1.0.4
    - numpy >=1.26
    - scipy >=1.11
  run_constraints:
    - meshio >=5.3.5

tests:
  - script:
      - ocp-dolfinx solve neumann-lshape --set mesh.level=3

about:
  summary: Optimal control and inverse problems for PDEs, in FEniCSx
  license: MIT
  license_file: LICENSE
