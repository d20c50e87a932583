"""The detectors that cannot run at their defaults, with made-up tables that alarm early."""

import numpy as np

from ecusum_fast.monitor.detectors import Mgtb, Random
from ecusum_fast.monitor.detectors.packed import pack

RANKED = {"positions": [0], "table": [pack(np.linspace(0, 0.1, 30))], "tau": 2}
FITTED = [
    Mgtb(window=8, stride=4, shortest_ngram=2, longest_ngram=3, margin=3, **RANKED),
    Random(table=[pack([0.3, 11, 5, 0.6, 30, 9])] * 3),
]
