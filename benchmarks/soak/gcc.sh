# packages: g++
# prepare: /usr/lib/gcc/x86_64-linux-gnu/*/cc1plus /usr/libexec/gcc/x86_64-linux-gnu/*/cc1plus
g++ -O2 -pthread "$(dirname "$0")/../threads.cpp" -o threads
sha256sum threads
./threads 5
