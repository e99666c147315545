# Runs the tests that depend on the size of a page or the width of an address.
set -eu
uname -r
getconf PAGESIZE
grep -F '[stack]' /proc/self/maps
cd /src
chosen="the_demo or fork_and_exec or gdb_stops or kernels_core or known_leaks"
chosen="$chosen or examples_of_pools"
for case in large_overflow large_use_after_free aligned_allocators plugin_overflow; do
    chosen="$chosen or $case-O2"
done
python3 -m pytest -q -n 2 tests/aarch64 -k "$chosen"
