"""The kernels as other machines and other options compile them."""

import platform
import sys

import pytest

from scheduler_service.native.jit import ENTRIES
from tests.support.tools import ROOT, output_of

RERUN = [
    "tests/solver/test_wide.py",
    "tests/scheduling/test_properties.py",
    "tests/scheduling/test_intake.py",
    "tests/solver/test_solve.py",
]


def rerun(paths, **environment):
    command = sys.executable, "-m", "pytest", "-q", "-x", "-p", "no:cacheprovider", *paths
    assert " passed" in output_of(*command, cwd=ROOT, env=environment, timeout=2400)


@pytest.mark.slow
def test_no_kernel_leaves_its_arrays():
    rerun(RERUN, NUMBA_BOUNDSCHECK="1")


@pytest.mark.slow
@pytest.mark.skipif(platform.machine() != "x86_64", reason="these are x86 targets")
@pytest.mark.parametrize("features", ["+avx2,+fma", "+sse2"])
def test_the_tables_are_right_without_avx512(features):
    paths = ["tests/radio/test_tables.py", "tests/solver/test_solve.py", "-k", "not vectorised"]
    rerun(paths, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES=features)


def test_warming_up_compiles_every_kernel_for_good():
    assert {name: len(dispatcher.signatures) for name, dispatcher in ENTRIES.items()} == dict.fromkeys(
        ENTRIES, 1
    )
