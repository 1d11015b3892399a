# ocp_dolfinx needs this package, and conda-forge lacks it. It comes from the index that pip is set to use.
package:
  name: checkpoint_schedules
  version: "1.0.4"

build:
  noarch: python
  # rattler-build turns pip's index off.
  script: env -u PIP_NO_INDEX python -m pip install --no-deps checkpoint_schedules==$PKG_VERSION

requirements:
  host:
    - python 3.12.*
    - pip
  run:
    - python >=3.8
    - numpy

tests:
  - script:
      - python -c "import checkpoint_schedules"

about:
  summary: Schedules for the checkpointing of adjoint calculations
  license: LGPL-3.0-only
