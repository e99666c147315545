// Decides whether an access is valid.
#pragma once

#include "annotations/noaccess.h"
#include "pools/protect.h"

#define UNLIMITED UINT64_MAX

// With the record of the block in which the bytes were left unwritten, which may be long gone.
struct use_evidence {
    struct use_record record;
    struct slot origin;
};

struct access {
    u64 address, size, bad, base;
    u32 operation, via, detail, family;
    const struct use_evidence *use;
};

u64 text_range_size(u64 text, u64 most);
u16 true_entry(u64 offset); // with a large block's line worked out from its record
void set_shadow_on_demand(u64 offset);
u64 first_bad_byte(u64 address, u64 size);                            // 0 if there is none
struct protected *protection_in_the_way(const struct access *access); // if that is its only fault
void protection_violated(const struct access *access);

// Whether only a mark makes it an error.
INLINE bool is_noaccess(const struct access *access)
{
    return header->noaccess && access->operation <= OPERATION_WRITE &&
           first_noaccess_byte(access->bad, 1) && !first_bad_byte(access->bad, 1);
}

INLINE u64 first_forbidden_byte(u64 address, u64 size, u32 operation)
{
    u64 bad = first_bad_byte(address, size);
    if (unlikely(header->noaccess))
        bad = first_noaccess_byte(address, bad ? bad - address : size) ?: bad;
    return bad || likely(!header->protections) ? bad
                                               : first_protected_byte(address, size, operation);
}

// Its `bad` is 0 if the access is valid.
INLINE struct access checked_access(u64 address, u64 size, u32 operation, u32 via, u32 detail)
{
    u64 bad = first_forbidden_byte(address, size, operation);
    return (struct access){.address = address,
                           .size = size,
                           .bad = bad,
                           .base = address,
                           .operation = operation,
                           .via = via,
                           .detail = detail};
}
