// Walks call stacks by unwind rules, and stores each distinct stack once.
#include "unwind/stacks.h"
#include "journal/journal.h"
#include "modules/modules.h"
#include "unwind/cfi.h"
#include "unwind/stack_pages.h"

#define RULE_CACHE_BITS 13
#define STACK_BUCKET_BITS 17

// `check` is pc ^ rule, so a reader that races with a writer sees a miss and not a wrong rule.
static struct {
    u64 check, rule;
} rule_cache[1 << RULE_CACHE_BITS];

void forget_unwind_rules(void)
{
    fill_bytes(rule_cache, 0, sizeof rule_cache);
    fetch_add(&stack_epoch, 1);
}

INLINE union rule rule_for(u64 pc)
{
    u64 slot = (pc ^ pc >> RULE_CACHE_BITS) % COUNT_OF(rule_cache);
    union rule rule = {.word = __atomic_load_n(&rule_cache[slot].rule, __ATOMIC_RELAXED)};
    if (unlikely((rule_cache[slot].check ^ rule.word) != pc)) {
        rule = find_rule(pc);
        if (rule.module) { // a module may yet be loaded at any other address
            rule_cache[slot].rule = rule.word;
            rule_cache[slot].check = rule.word ^ pc;
        }
    }
    return rule;
}

struct walk {
    struct cursor at;
    u64 base;      // of the dependencies
    u64 fp_source; // where the present fp was read, or 0 if it is still the register's
    struct dependencies *depends;
    bool after_wild_call; // the last signal frame has a pc that is in no module's code
};

INLINE void depend_on(struct walk *walk, u64 address)
{
    struct dependencies *depends = walk->depends;
    if (!depends)
        return;
    if (unlikely(depends->count == MAX_DEPENDENCIES || address - walk->base > UINT32_MAX))
        depends->unusable = true;
    else
        depends->words[depends->count++] = (address - walk->base) / sizeof(u64);
}

static COLD bool step_over_signal(struct walk *walk)
{
    const greg_t *saved = context_registers(context_at_restorer(walk->at.sp));
    if (walk->depends)
        walk->depends->unusable = true;
    if (!may_read((u64)&saved[CONTEXT_FP]) || !may_read((u64)&saved[CONTEXT_PC]))
        return false;
    walk->at = (struct cursor){.pc = stack_word((u64)&saved[CONTEXT_PC]),
                               .sp = stack_word((u64)&saved[CONTEXT_SP]),
                               .fp = stack_word((u64)&saved[CONTEXT_FP]),
                               .exact = true};
    bool not_executable = may_read((u64)&saved[CONTEXT_FAULT_ADDRESS]) &&
                          stack_word((u64)&saved[CONTEXT_FAULT_ADDRESS]) == walk->at.pc;
#if HAS_LINK_REGISTER
    walk->at.link = stack_word((u64)&saved[LINK_REGISTER]);
#else
    not_executable = not_executable && stack_word((u64)&saved[CONTEXT_FAULT_CODE]) & FETCH_FAULT;
#endif
    walk->after_wild_call = not_executable || !module_at(walk->at.pc);
    return true;
}

// Gives 0 where there is no such register, or it has been used.
INLINE u64 take_link(struct cursor *at)
{
#if HAS_LINK_REGISTER
    u64 link = at->link;
    at->link = 0;
    return plain_return_address(link);
#else
    return (void)at, 0;
#endif
}

// A call through a bad pointer leaves its return address where any call does.
static COLD bool step_out_of_wild_call(struct walk *walk)
{
    u64 sp = walk->at.sp, pushed = HAS_LINK_REGISTER ? 0 : sizeof sp;
    u64 caller = pushed && may_read(sp) ? stack_word(sp) : take_link(&walk->at);
    if (!caller || rule_for(caller - 1).kind == FRAME_LAST)
        return false;
    walk->at = (struct cursor){.pc = caller, .sp = sp + pushed, .fp = walk->at.fp};
    return true;
}

INLINE bool step(struct walk *walk, union rule rule)
{
    struct cursor *at = &walk->at;
    u64 cfa = at->sp + offset_in(rule);
    if (unlikely(rule.kind != FRAME_BY_SP)) {
        if (rule.kind == FRAME_LAST)
            return at->exact && walk->after_wild_call && step_out_of_wild_call(walk);
        if (unlikely(rule.kind == FRAME_SIGNAL))
            return step_over_signal(walk);
        if (walk->fp_source)
            depend_on(walk, walk->fp_source);
        else if (walk->depends)
            walk->depends->uses_fp = true;
        cfa = at->fp + offset_in(rule);
        if (unlikely(rule.kind == FRAME_REALIGNED)) {
            if (!may_read(cfa) || !may_read(at->fp))
                return false;
            depend_on(walk, cfa);
            cfa = stack_word(cfa);
            walk->fp_source = at->fp;
            at->fp = stack_word(at->fp);
        }
        if (unlikely(cfa - at->sp > PAGE))
            note_far_step(cfa - 8);
    }
    u64 saved_pc = cfa - pc_depth(rule), saved_fp = cfa - fp_depth(rule), link = take_link(at);
    bool in_link = saved_pc == cfa;
    if (unlikely(in_link ? !link : cfa <= at->sp || !may_read(saved_pc)))
        return false;
    // After an epilogue has popped fp, the rule may still name its old place below sp.
    if (rule.saved_fp && likely(saved_fp >= at->sp)) {
        if (unlikely(in_link || (saved_fp ^ saved_pc) >= LEAST_PAGE) && !may_read(saved_fp))
            return false;
        walk->fp_source = saved_fp;
        at->fp = stack_word(saved_fp);
    }
    at->sp = cfa;
    at->pc = in_link ? link : plain_return_address(stack_word(saved_pc));
    at->exact = false;
    if (!in_link)
        depend_on(walk, saved_pc);
    return at->pc;
}

INLINE u32 collect(struct walk *walk, u64 *frames, u32 limit)
{
    u32 count = 0;
    for (u32 steps = 0; steps < 2 * MAX_FRAMES; steps++) {
        union rule rule = rule_for(walk->at.pc - !walk->at.exact);
        if (likely(rule.module != RUNTIME_MODULE && rule.kind != FRAME_SIGNAL)) {
            if (likely(walk->at.pc < FRAME_EXACT)) // no frame can hold a kernel's address
                frames[count++] = (u64)rule.module << FRAME_MODULE_SHIFT | walk->at.pc |
                                  (walk->at.exact ? FRAME_EXACT : 0);
        } else if (in_slow_path_entry(walk->at.pc)) {
            break; // its caller is a stub, which has no rules
        }
        if (count == limit || !step(walk, rule))
            break;
    }
    return count;
}

static u32 intern(const u64 *words, u32 count, u32 thread)
{
    static u32 buckets[1 << STACK_BUCKET_BITS];
    u64 mixed = thread;
    for (u32 i = 0; i < count; i++)
        mixed = (mixed << 7 | mixed >> 57) + scramble(words[i]);
    u32 hash = scramble(mixed ^ mixed >> 32) >> 32;
    u32 *bucket = &buckets[hash >> (32 - STACK_BUCKET_BITS)];

    for (u32 id = load_acquire(bucket); id; id = stack_at(id)->next) {
        const struct stack_header *known = stack_at(id);
        if (known->hash != hash || known->count != count || known->thread != thread)
            continue;
        u32 i = 0;
        while (i < count && stack_words(known)[i] == words[i])
            i++;
        if (i == count)
            return id;
    }

    // Two threads may add the same stack at once, which only wastes an entry.
    struct stack_header *added =
        arena_take(&stack_arena, round_up(sizeof *added + count * sizeof *words, STACK_ALIGN));
    if (unlikely(!added)) {
        fetch_add(&header->stacks_dropped, 1);
        notify_once(NOTICE_STACKS_DROPPED, 0);
        return 0;
    }
    *added = (struct stack_header){0, hash, thread, count};
    copy_bytes(added + 1, words, count * sizeof *words);
    for (u64 used; (used = load_acquire(&header->stacks_used)) < stack_arena.used;)
        compare_and_swap(&header->stacks_used, used, stack_arena.used);
    u32 id = ((u64)added - STACKS) / STACK_ALIGN;
    do
        added->next = load_acquire(bucket);
    while (!compare_and_swap(bucket, added->next, id));
    return id;
}

static u32 in_thread(u64 id, u32 thread_number)
{
    return id && thread_number != 1 ? intern(&id, 1, thread_number) : id;
}

u32 stack_of_caller(const u64 *frame, u32 thread_number, struct dependencies *depends)
{
    u64 frames[MAX_FRAMES];
    struct cursor caller = {.pc = plain_return_address(caller_pc(frame)),
                            .sp = caller_sp(frame),
                            .fp = caller_fp(frame)};
    struct walk walk = {.at = caller, .base = caller_words(frame), .depends = depends};
    depends->count = depends->uses_fp = depends->unusable = 0;
    return in_thread(intern(frames, collect(&walk, frames, settings.frames), 0), thread_number);
}

static u32 stack_of_depth(struct cursor cursor, u32 depth)
{
    u64 frames[MAX_FRAMES];
    struct walk walk = {.at = cursor};
    return intern(frames, collect(&walk, frames, depth), 0);
}

u32 stack_from(struct cursor cursor) { return stack_of_depth(cursor, MAX_FRAMES); }

u32 short_stack_from(struct cursor cursor, u32 thread_number)
{
    return settings.frames ? in_thread(stack_of_depth(cursor, settings.frames), thread_number) : 0;
}

u32 stack_below(const u64 *entered, u32 count, struct cursor cursor)
{
    u64 frames[MAX_FRAMES];
    for (u32 i = 0; i < count; i++) {
        u64 pc = entered[i] % FRAME_EXACT - !(entered[i] & FRAME_EXACT);
        frames[i] = (u64)rule_for(pc).module << FRAME_MODULE_SHIFT | entered[i];
    }
    struct walk walk = {.at = cursor};
    return intern(frames, count + collect(&walk, frames + count, MAX_FRAMES - count), 0);
}

bool leave_runtime(struct cursor *cursor)
{
    struct walk walk = {.at = *cursor};
    while (in_runtime(walk.at.pc)) {
        union rule rule = rule_for(walk.at.pc - !walk.at.exact);
        if (rule.kind == FRAME_SIGNAL || !step(&walk, rule))
            return false;
    }
    *cursor = walk.at;
    return true;
}

#if HAS_LINK_REGISTER
bool reach_slow_path_entry(struct cursor *cursor)
{
    struct walk walk = {.at = *cursor};
    while (!in_slow_path_entry(walk.at.pc)) {
        union rule rule = rule_for(walk.at.pc - !walk.at.exact);
        if (!in_runtime(walk.at.pc) || rule.kind == FRAME_SIGNAL || !step(&walk, rule))
            return false;
    }
    *cursor = walk.at;
    return true;
}
#endif

COLD void *next_signal_frame(struct cursor *cursor)
{
    for (struct walk walk = {.at = *cursor};;) {
        u64 sp = walk.at.sp;
        union rule rule = rule_for(walk.at.pc - !walk.at.exact);
        if (!step(&walk, rule))
            return NULL;
        if (rule.kind == FRAME_SIGNAL) {
            *cursor = walk.at;
            return (void *)context_at_restorer(sp);
        }
    }
}

// Generated code has no unwind rules, so its caller is taken to be the nearest return address.
bool leave_generated_code(struct cursor *cursor)
{
    u64 link = module_at(cursor->pc) ? 0 : take_link(cursor);
    if (link && module_at(link)) {
        *cursor = (struct cursor){.pc = link, .sp = cursor->sp, .fp = cursor->fp};
        return true;
    }
    for (u64 sp = cursor->sp; !module_at(cursor->pc) && sp < cursor->sp + PAGE; sp += sizeof sp) {
        if (!readable(sp, sizeof sp))
            break;
        u64 pc = *(u64 *)sp;
        if (module_at(pc) && readable(pc - 8, 8) && follows_call((const u8 *)pc)) {
            u64 fp = cursor->fp == sp - sizeof sp ? *(u64 *)cursor->fp : cursor->fp;
            *cursor = (struct cursor){.pc = pc, .sp = sp + sizeof sp, .fp = fp};
            return true;
        }
    }
    return false;
}
