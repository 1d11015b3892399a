import sys

from ocp_dolfinx._cli import main

sys.exit(main())
