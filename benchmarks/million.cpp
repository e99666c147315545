// Stops with a million live blocks in standard containers, for benchmarks/commands.py.
#include <list>
#include <map>
#include <memory>
#include <string>
#include <unordered_map>

struct Session {
    long id;
    std::string name;
    Session *peer;
};

struct Server {
    std::map<int, std::shared_ptr<Session>> cache;
    std::unordered_map<long, std::unique_ptr<Session>> by_id;
    std::list<Session *> idle;
};

Server *server;
Session *middle, *stale;

extern "C" __attribute__((noinline)) void ready() { __asm__ volatile("" ::: "memory"); }

int main()
{
    const int rounds = 166667; // of six blocks
    server = new Server;
    stale = new Session;
    delete stale;
    for (int i = 0; i < rounds; i++) {
        auto shared = server->cache[i] = std::make_shared<Session>();
        shared->name = "too long to be kept in place";
        server->idle.push_back(shared.get());
        auto &owned = server->by_id[i] = std::make_unique<Session>();
        owned->peer = i == rounds / 2 ? stale : shared.get();
        if (i == rounds / 2)
            middle = shared.get();
    }
    ready();
}
