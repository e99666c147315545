# packages: g++
g++ -O2 -pthread "$(dirname "$0")/../threads.cpp" -o threads
sha256sum threads
./threads 5
