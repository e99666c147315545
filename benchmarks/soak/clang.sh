# packages: clang
clang++ -std=c++17 -O2 -pthread "$(dirname "$0")/../threads.cpp" -o threads
sha256sum threads
./threads 5
