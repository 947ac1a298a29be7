"""maketables reads results by their own rules, whichever package is imported first."""

import subprocess
import sys
from importlib.util import find_spec

import pytest

pytestmark = pytest.mark.skipif(find_spec("maketables") is None, reason="needs maketables")

FIT = """
import sys, did
assert imported_first or "maketables" not in sys.modules
result = did.fit("l_homicide ~ post | sid + year", did.datasets.castle())
import maketables
assert list(maketables.get_extractor(result).coef_table(result).index) == ["post"]
assert "0.110" in maketables.ETable([result]).make(type="typst")
assert len(result.bse) > 1
"""


@pytest.mark.parametrize(
    "start", ["imported_first = False", "import maketables; imported_first = True"]
)
def test_either_order_of_imports(start):
    run = subprocess.run([sys.executable, "-c", start + FIT], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
