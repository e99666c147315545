// A chat server gives a message to a user who is in no room. docs/walkthrough.md finds out why.
#include <algorithm>
#include <cstdio>
#include <map>
#include <memory>
#include <string>
#include <vector>

struct Room;

struct User {
    std::string name;
    Room *room;
    int unread;
};

struct Room {
    User *host = nullptr;
    std::vector<User *> members;
};

struct Server {
    std::map<std::string, std::unique_ptr<User>> users;
    std::map<std::string, Room> rooms;
} server;

void log_in(const std::string &name)
{
    server.users[name] = std::make_unique<User>(User{name, &server.rooms["lobby"], 0});
}

void join(const std::string &name, const std::string &title)
{
    User *user = server.users[name].get();
    Room &room = server.rooms[title];
    room.members.push_back(user);
    room.host = room.members.front();
    user->room = &room;
}

void log_out(const std::string &name)
{
    User *user = server.users[name].get();
    Room &room = *user->room;
    auto &members = room.members;
    members.erase(std::remove(members.begin(), members.end(), user), members.end());
    room.host = members.empty() ? nullptr : members.front();
    server.users.erase(name);
}

void tell_host(Room &room)
{
    room.host->unread = 1;
}

int main()
{
    log_in("ada");
    log_in("bob");
    join("ada", "music");
    join("bob", "music");
    join("bob", "chess");
    log_out("bob");
    log_out("ada");
    log_in("cy");
    for (int visit = 0; visit < 15; visit++) {
        log_in("guest");
        log_out("guest");
    }
    log_in("dee");
    tell_host(server.rooms["music"]);
    for (auto &[name, user] : server.users)
        std::printf("%s has %d unread\n", name.c_str(), user->unread);
}
