# Builds and installs a wheel, then runs the demo and the tests that need a real kernel.
set -eux
cd /src
# pytest comes from the system's packages.
python3 -m venv --system-site-packages /venv
/venv/bin/pip wheel -q --no-deps --wheel-dir /out .
/venv/bin/pip install -q /out/adidbg-*-py3-none-linux_aarch64.whl
rm -r adidbg runtime

cc -g examples/stale.c -o /tmp/stale
status=0
/venv/bin/adidbg run /tmp/stale || status=$?
test $status -eq 66

/venv/bin/python -m pytest -q -n 2 tests/aarch64 -m real_kernel
