# Modules of CPython's own test suite.
# packages: python3 libpython{python}-testsuite
modules="threading subprocess ctypes thread signal fork1 wait4 mmap select selectors poll posix
    json re struct array bytes dict list set deque heapq itertools weakref zlib hashlib csv
    queue memoryview resource faulthandler"
for module in $modules; do
    python3 -m test -v "test_$module" --timeout 900 > log 2>&1 && result=passed || result=failed
    echo "$module $result"
    grep -E '^(FAIL: |ERROR: |Ran [0-9]+ test|OK)' log | sed 's/ in [0-9.]*s$//' || true
    [ $result = passed ] || tail -n 60 log >&2
done
