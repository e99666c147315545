// The MTE engine. The processor faults on an access to a granule that has another tag.
//
// That is exact only to 16 bytes. So the rest of a block's last granule is padding, which is looked
// at when the block or the process ends. String functions and system calls have their ranges
// checked against the shadow, as on the other engines.
#include "intercept/mte.h"
#include "heap/memory_tags.h"
#include "intercept/allocator.h"
#include "intercept/out_of_line.h"
#include "intercept/slow_path.h"
#include "journal/journal.h"
#include "modules/modules.h"
#include "report/report.h"
#include "unwind/site.h"
#include "unwind/stub_context.h"

#define TAG_FAULT 9 // SEGV_MTESERR

static interceptor *string_functions[INTERCEPTOR_MEMBERS];

// A bad range is then one error at its caller's line, and not a fault at each of its vectors.
CALLED_FROM_ASSEMBLY u64 run_without_tag_checks(u64 a, u64 b, u64 c, u64 d, u64 e, void *original,
                                                u64 number)
{
    u64 before = suspend_tag_checks();
    u64 result = string_functions[number](a, b, c, d, e, original);
    restore_tag_checks(before);
    return result;
}

long start_tagging(void)
{
    long failure = capabilities[1] & CAPABILITY_MTE ? reserve_steps() : -ENOTSUP;
    if (failure)
        return failure;
    for (u32 number = INTERCEPTOR_MEMCPY; number <= INTERCEPTOR_MEMMOVE; number++) {
        if (number > INTERCEPTOR_WCSNCAT && number != INTERCEPTOR_MEMMOVE)
            continue;
        string_functions[number] = (interceptor *)interceptors[number];
        interceptors[number] = (u64)without_tag_checks + OBSERVER_SIZE * number;
    }
    unusual_from = 0;
    set_state_flag(STATE_MTE);
    return 0;
}

static struct access changed_padding(struct slot_ref slot)
{
    u64 first = 0, size = take_changed_padding(slot, &first);
    return (struct access){.address = first,
                           .size = size,
                           .bad = first,
                           .base = tagged(start_of(slot), version_of(first)),
                           .operation = OPERATION_WRITE,
                           .via = VIA_PADDING};
}

NOINLINE void check_padding(struct slot_ref slot)
{
    struct access access = changed_padding(slot);
    if (access.size)
        report_error(&access, here());
}

NOINLINE void check_all_padding(struct cursor at)
{
    for (u64 number = 1; number < load_acquire(&header->span_count); number++) {
        struct span_state *span = (struct span_state *)SPANS + number;
        for (u32 index = 0; index < span->used; index++) {
            struct access access = changed_padding((struct slot_ref){span, index});
            if (access.size)
                report_error(&access, at);
        }
    }
}

NOINLINE void check_all_padding_at_site(const struct saved_registers *regs)
{
    check_all_padding(cursor_at_site(regs));
}

// Kept in the rest of the context's sigset_t, which a handler may assign to.
struct interruption {
    u64 step;             // the pc, which may have been a step's
    u64 no_kernel_checks; // IS_SO, or anything else
};
#define IS_SO 0x6164692074616773

INLINE struct interruption *interruption_in(ucontext_t *context)
{
    return (struct interruption *)(context_spare_words(context) + STASHED_WORDS);
}

// The kernel's checks are off during some system calls, out of which a handler may jump for good.
// The runtime reads code and stacks without their tags, and could not take a second fault.
void begin_handling(ucontext_t *context)
{
    suspend_tag_checks();
    bool checks = kernel_checks_tags();
    *interruption_in(context) =
        (struct interruption){context_registers(context)[CONTEXT_PC], checks ? 0 : IS_SO};
    if (!checks)
        set_tag_control(true);
}

void check_tags_in_handler(void) { restore_tag_checks(0); }

// The kernel restores the processor's override itself, but qemu-user does not.
void check_tags_as_before(ucontext_t *context)
{
    if (interruption_in(context)->no_kernel_checks == IS_SO)
        set_tag_control(false);
    return_to_step(context_registers(context), interruption_in(context)->step);
    restore_tag_checks(context_registers(context)[CONTEXT_FLAGS] & TAG_CHECK_OVERRIDE);
}

// A handler cannot rely on SVE's registers, nor on those of a copy that is under way.
static void report_by_address(const greg_t *saved, u64 address)
{
    bool writes = writes_there(*(const u32 *)saved[CONTEXT_PC], (const u64 *)saved, address);
    struct access access =
        checked_access(address, 1, writes ? OPERATION_WRITE : OPERATION_READ, VIA_FAULT, 0);
    if (access.bad && (writes || !(settings.options & OPTION_WRITES_ONLY)))
        report_error(&access, context_cursor(saved));
}

// The shadow decides whether it is an error: a pointer that has lost its version is none.
bool on_tag_fault(const siginfo_t *info, ucontext_t *context)
{
    greg_t *saved = context_registers(context);
    u64 address = (u64)info->si_addr << 4 >> 4; // the kernel leaves the top four bits undefined
    if (info->si_code != TAG_FAULT || !in_views(address))
        return false;
    if (!in_runtime(saved[CONTEXT_PC]) && !check_instruction(saved[CONTEXT_PC], (const u64 *)saved))
        report_by_address(saved, address);
    if (may_have_lost_tags(address))
        restore_tags(address, 1);
    if (!step_out_of_line(saved)) {
        saved[CONTEXT_FLAGS] |= TAG_CHECK_OVERRIDE;
        notify_once(NOTICE_TAG_CHECKS_OFF, 0);
    }
    return true;
}
