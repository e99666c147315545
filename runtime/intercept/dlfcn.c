// Checks the names given to dlopen and dlsym, which only the unchecked dynamic loader reads.
//
// Each interceptor must end in a tail call: libc tells by the return address which module is
// asking, for RTLD_NEXT, $ORIGIN and the search path.
#include "intercept/intercept.h"
#include "report/report.h"

static NOINLINE void check_name(u64 name, u32 number)
{
    if (!state_has(STATE_MTE)) // with which the loader's own reads fault
        check_and_report(name, text_range_size(name, UNLIMITED), OPERATION_READ, VIA_INTERCEPTOR,
                         number);
}

INTERCEPTOR(DLOPEN, path, flags, third)
{
    check_name(path, INTERCEPTOR_DLOPEN);
    return ORIGINAL(path, flags, third);
}

INTERCEPTOR(DLMOPEN, namespace, path, flags)
{
    check_name(path, INTERCEPTOR_DLMOPEN);
    return ORIGINAL(namespace, path, flags);
}

INTERCEPTOR(DLSYM, handle, symbol, third)
{
    check_name(symbol, INTERCEPTOR_DLSYM);
    return ORIGINAL(handle, symbol, third);
}

INTERCEPTOR(DLVSYM, handle, symbol, version)
{
    check_name(symbol, INTERCEPTOR_DLVSYM);
    check_name(version, INTERCEPTOR_DLVSYM);
    return ORIGINAL(handle, symbol, version);
}
