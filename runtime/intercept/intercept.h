// Defines interceptors. The patched entry of an intercepted function jumps through the dispatch
// table, with the original function as a sixth argument.
#pragma once

#include "base/state.h"

#pragma GCC diagnostic ignored "-Wunused-parameter"

typedef u64 original_function(u64, u64, u64, u64);
typedef u64 interceptor(u64, u64, u64, u64, u64, original_function *original);

struct route {
    u32 number, option; // one with an option overrides the plain one while that option is set
    interceptor *function;
};

// INTERCEPTOR(CALLOC, count, each) { ... } defines on_CALLOC, and routes INTERCEPTOR_CALLOC to it.
#define INTERCEPTOR(id, ...)                                                                       \
    static interceptor on_##id;                                                                    \
    ROUTE(id, 0, on_##id);                                                                         \
    HANDLER(on_##id, __VA_ARGS__)
// The same signature, for a function that gets its ROUTE separately or has none.
#define HANDLER(name, ...) SIGNATURE(name, __VA_ARGS__, unused1, unused2, )
#define SIGNATURE(name, a, b, c, ...)                                                              \
    static u64 name(u64 a, u64 b, u64 c, u64 fourth, u64 fifth, original_function *original)
#define ROUTE(id, option, function)                                                                \
    __attribute__((used, section("routes"))) static struct route route_##id##_##function = {       \
        INTERCEPTOR_##id, option, (interceptor *)(void (*)(void))function}

// Calls the original, with zeros for the arguments that are left out.
#define ORIGINAL(...) CALL_WITH_FOUR(original, __VA_ARGS__, 0, 0, 0, )
#define CALL_WITH_FOUR(function, a, b, c, d, ...) function(a, b, c, d)

INLINE bool only_releases(u64 number)
{
    return number == INTERCEPTOR_FREE || number == INTERCEPTOR_DELETE ||
           number == INTERCEPTOR_DELETE_ARRAY ||
           (number >= INTERCEPTOR_FREE_SIZED && number <= INTERCEPTOR_OWN_DELETE_ARRAY) ||
           (number >= INTERCEPTOR_DELETE_SIZED && number <= INTERCEPTOR_OWN_FREE_WITH_ALIGNMENT);
}

extern const struct route __start_routes[] HIDDEN, __stop_routes[] HIDDEN;

INLINE void install_interceptors(void)
{
    for (const struct route *route = __start_routes; route < __stop_routes; route++)
        if (route->option ? settings.options & route->option : !interceptors[route->number])
            interceptors[route->number] = (u64)route->function;
}
