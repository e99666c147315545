# packages: cmake make gcc
for n in $(seq 12); do echo "int part$n(void) { return $n; }" > part$n.c; done
echo 'int part7(void); int main(void) { return part7() - 7; }' > main.c
cat > CMakeLists.txt <<'END'
cmake_minimum_required(VERSION 3.20)
project(soak C)
file(GLOB parts part*.c)
add_library(parts SHARED ${parts})
add_executable(main main.c)
target_link_libraries(main parts)
enable_testing()
add_test(NAME main COMMAND main)
END
cmake -B build > /dev/null
make -s -C build -j4 | grep -c Building
ctest --test-dir build | grep 'tests passed'
