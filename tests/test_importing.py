"""Importing the package loads little, and the rest arrives when it is first needed."""

import ast
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
from support import FORMULA

import did


def printed_by(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout


def test_a_fit_imports_no_other_method_and_no_check():
    code = (
        "import did, sys; did.fit('y ~ treat | unit + time', did.simulate()); print(*sys.modules)"
    )
    rooms = {".".join(name.split(".")[:3]) for name in printed_by(code).split()}
    assert "did.engines.att_gt" in rooms
    assert not rooms & {"did.engines.synthetic", "did.checks", "did.interop", "did.storage.records"}


def test_a_pickle_opens_and_is_checked_in_a_new_process(balanced, tmp_path):
    result = did.did_l(FORMULA, balanced)
    (file := tmp_path / "fit.pickle").write_bytes(pickle.dumps(result))
    code = f"import pickle; print(pickle.load(open({str(file)!r}, 'rb')).to_stata())"
    assert printed_by(code).strip() == result.to_stata()


def test_type_checkers_see_every_public_name():
    nodes = list(ast.walk(ast.parse(Path(did.__file__).read_text())))
    names = {node.name for node in nodes if isinstance(node, ast.alias)}
    names |= {node.id for node in nodes if isinstance(node, ast.Name)}
    assert set(did.__all__) <= names
    with pytest.raises(AttributeError, match="no attribute 'nothing'"):
        did.nothing  # noqa: B018
