"""python -m pdeopt_fletcher"""

import sys

from pdeopt_fletcher.cli.main import main

sys.exit(main(sys.argv[1:]))
