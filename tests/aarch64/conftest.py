"""Fixtures that build and run AArch64 programs."""

import pytest
from support.arm import ENGINES, Machine, compiler_for

from adidbg.paths import IS_ARM_HOST


def pytest_runtest_setup(item):
    if not IS_ARM_HOST and (mark := item.get_closest_marker("real_kernel")):
        pytest.skip(f"{mark.args[0]}; `make test-arm` runs it")


@pytest.fixture(scope="session")
def arm_build(build):
    """As `build`, and once for the same arguments."""
    built = {}

    def arm_build(source, *flags):
        if (source, flags) not in built:
            built[source, flags] = build(source, *flags, compiler=compiler_for(source))
        return built[source, flags]

    return arm_build


@pytest.fixture
def machine(tmp_path):
    return Machine(tmp_path)


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param
