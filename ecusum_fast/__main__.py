"""python -m ecusum_fast"""

import sys

from ecusum_fast.cli.main import main

sys.exit(main())
