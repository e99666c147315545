// Chooses the loads of unwritten bytes that are looked ahead from. That takes milliseconds, so an
// instruction's loads are judged at first, then when they come in a new context, and then seldom.
#include "uninit/loads.h"
#include "marks/unseen.h"
#include "marks/unwritten.h"
#include "modules/modules.h"
#include "uninit/questions.h"
#include "unwind/site.h"

#define LOAD_BITS 15
#define PROBES 16
#define CONTEXT_BITS 18
// Beyond so many sightings, an instruction's loads count as writing what they load.
#define MOST_SIGHTINGS (64 * KIB)

static struct load {
    u64 resume; // of its cold entry
    const struct module *module;
    u32 sightings, questions;
    u8 ask_again, transfer_count;
    bool is_known;
    struct load_transfer transfers[MOST_TRANSFERS];
} * loads[1 << LOAD_BITS];
static u64 contexts[(1 << CONTEXT_BITS) / 64];

static struct load *find_load(const struct saved_registers *regs)
{
    u64 first = scramble(regs->resume) >> (64 - LOAD_BITS);
    for (u64 probe = first; probe < first + PROBES; probe++) {
        struct load **place = &loads[probe % COUNT_OF(loads)], *load = load_acquire(place);
        if (load && load->module->loaded &&
            regs->resume - load->module->stubs < load->module->stubs_size &&
            load->resume == regs->resume)
            return load;
        if (load && load->module->loaded)
            continue;
        if ((load = arena_take(&spare_arena, round_up(sizeof *load, LINE)))) {
            *load = (struct load){.resume = regs->resume, .module = module_with_stub(regs->resume)};
            store_release(place, load);
        }
        return load;
    }
    return NULL;
}

static u64 site_address(const struct site *site, const u64 *registers)
{
    u64 base = site->base == NO_REGISTER ? 0 : registers[site->base];
    u64 index = site->index == NO_REGISTER ? 0 : registers[site->index];
    return base + index * site->scale + site->displacement;
}

// The stack pointer stands for the callers.
static bool is_new_context(const struct load *load, const struct holder *holder, u64 sp)
{
    u64 key = scramble(scramble(load->resume) + SLOT_ALLOCATED(holder->record)) + sp;
    u64 bit = scramble(key ^ key >> 32) >> (64 - CONTEXT_BITS);
    bool is_new = !(contexts[bit / 64] >> bit % 64 & 1);
    if (is_new)
        contexts[bit / 64] |= 1UL << bit % 64;
    return is_new;
}

static bool is_due(const struct load *load, const struct holder *holder, u64 sp)
{
    u32 count = load->sightings;
    bool is_sample = !(count & (count - 1)) && __builtin_ctz(count) % 4 == 0;
    bool is_new = is_new_context(load, holder, sp);
    return !load->is_known || load->ask_again == AGAIN_ALWAYS ||
           (load->ask_again >= AGAIN_IN_NEW_CONTEXTS && is_new) ||
           (load->ask_again >= AGAIN_SELDOM && is_sample);
}

static void judge(struct load *load, struct follower *follower, const struct saved_registers *regs,
                  const struct holder *holder, u64 address, u32 size, const u8 *bits)
{
    struct question *question = &follower->question;
    question->address = address;
    question->size = size;
    question->sightings = load->sightings;
    question->questions = load->questions++;
    question->options = load->is_known ? 0 : QUESTION_FIRST;
    copy_bytes(question->bits, bits, size);
    const struct answer *answer = ask_about_load(follower, regs, holder);
    load->ask_again = answer->ask_again;
    if (!load->is_known) {
        copy_bytes(load->transfers, answer->transfers, sizeof load->transfers);
        load->transfer_count = min(answer->transfer_count, MOST_TRANSFERS);
        store_release(&load->is_known, true);
    }
}

NOINLINE void on_marked_load(const struct saved_registers *regs, const struct site *site)
{
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    u64 address = site_address(site, registers), sp = registers[STACK_POINTER];
    struct holder holder = owns_marks(address) ? holder_of(address) : (struct holder){0};
    struct load *load = holder.end ? find_load(regs) : NULL;
    if (!load || muted()) {
        clear_marks(address, site->size);
        return;
    }
    if (address + site->size > holder.end) // what an earlier block has left there
        clear_marks(holder.end, min(address + site->size, round_up(holder.end, LINE)) - holder.end);
    if (in_views(sp))
        note_unseen_writer(UNSEEN_STACK_IN_HEAP);

    load->sightings++;
    bool due = is_due(load, &holder, sp);
    if (!due && load->sightings > MOST_SIGHTINGS) {
        clear_marks(address, min(site->size, holder.end - address));
        return;
    }
    struct follower *follower = due || load->transfer_count ? enter_follower() : NULL;
    if (!follower)
        return;
    u8 bits[WIDEST_LOAD];
    bool is_unwritten = find_unwritten(&holder, address, site->size, bits);
    if (is_unwritten && is_loaders_block(&holder)) {
        mark_written(holder.start, holder.end - holder.start);
    } else if (is_unwritten) {
        if (due) {
            judge(load, follower, regs, &holder, address, site->size, bits);
            find_unwritten(&holder, address, site->size, bits); // another thread may have written
        }
        for (u32 i = 0; i < load->transfer_count; i++)
            expect_transfer(&follower->expectations, &load->transfers[i],
                            patch_origin(load->module) + site->original,
                            origin_now(&holder, address), bits);
    }
    leave_follower(follower);
    if (is_unwritten && due)
        report_answer(follower);
}

NOINLINE void on_watched_store(const struct saved_registers *regs, const struct site *site)
{
    u64 registers[REGISTERS];
    program_registers(regs, registers);
    struct follower *follower = enter_follower();
    on_store(follower ? &follower->expectations : NULL, original_pc(regs),
             site_address(site, registers), site->size);
    if (follower)
        leave_follower(follower);
}
