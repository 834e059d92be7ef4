"""One host of a run, which takes several commands, so that tests start each host only once.

Its argument is a JSON list of commands. It prints each one's status and standard error, as JSON.
"""

import contextlib
import io
import json
import sys

from msdm_jax import cli
from msdm_jax.devices import hosts

outcomes = []
for command in json.loads(sys.argv[1]):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        outcomes.append((cli.main(command), errors.getvalue()))
    hosts.connect = lambda *_: None  # A process can join only once.
print(json.dumps(outcomes))
