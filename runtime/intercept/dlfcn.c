// Checks the names given to dlopen and dlsym, which only the unchecked dynamic loader reads.
//
// Each interceptor must end in a tail call: libc tells by the return address which module is
// asking, for RTLD_NEXT, $ORIGIN and the search path.
#include "report/report.h"

typedef u64 original_function(u64, u64, u64);
#define INTERCEPTOR(name, a, b, c)                                                                 \
    static u64 name(u64 a, u64 b, u64 c, u64 fourth, u64 fifth, original_function *original)
#pragma GCC diagnostic ignored "-Wunused-parameter"

static NOINLINE void check_name(u64 name, u32 interceptor)
{
    check_call_range(name, text_range_size(name, UINT64_MAX), OPERATION_READ, interceptor);
}

INTERCEPTOR(on_dlopen, path, flags, third)
{
    check_name(path, INTERCEPTOR_DLOPEN);
    return original(path, flags, third);
}

INTERCEPTOR(on_dlmopen, namespace, path, flags)
{
    check_name(path, INTERCEPTOR_DLMOPEN);
    return original(namespace, path, flags);
}

INTERCEPTOR(on_dlsym, handle, symbol, third)
{
    check_name(symbol, INTERCEPTOR_DLSYM);
    return original(handle, symbol, third);
}

INTERCEPTOR(on_dlvsym, handle, symbol, version)
{
    check_name(symbol, INTERCEPTOR_DLVSYM);
    check_name(version, INTERCEPTOR_DLVSYM);
    return original(handle, symbol, version);
}

void install_dlfcn_checks(void)
{
    interceptors[INTERCEPTOR_DLOPEN] = (u64)on_dlopen;
    interceptors[INTERCEPTOR_DLMOPEN] = (u64)on_dlmopen;
    interceptors[INTERCEPTOR_DLSYM] = (u64)on_dlsym;
    interceptors[INTERCEPTOR_DLVSYM] = (u64)on_dlvsym;
}
