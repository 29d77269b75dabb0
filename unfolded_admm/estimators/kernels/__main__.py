"""Record that the kernels follow the formulas as they now stand."""

import json

from unfolded_admm.estimators.runtime import edits

edits.DIGESTS.write_text(json.dumps(edits.digests(), indent=2) + "\n")
print(f"Wrote {edits.DIGESTS}. The tests in tests/estimators/test_kernels.py must pass with it.")
