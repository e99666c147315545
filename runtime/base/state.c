// Reads the settings, and maps the dispatch table, the shadow, the views and the state.
#include "base/state.h"

struct settings settings;
const char *run_directory, *cache_prefix, *only_programs;

struct arena span_arena = {.start = SPANS, .size = MAX_SPANS * SPAN_STRIDE};
struct arena stack_arena = {.start = STACKS, .size = (1UL << 23) * STACK_ALIGN};
struct arena module_arena = {.start = MODULES, .size = MAX_MODULES * sizeof(struct module)};
struct arena journal_arena = {.start = JOURNAL, .size = 128 * MIB};
struct arena spare_arena = {.start = SPARE_ARENA, .size = SPARE_SHADOW - SPARE_ARENA};
struct arena record_arena = {.start = SLOT_RECORDS, .size = STATE + STATE_SIZE - SLOT_RECORDS};

const struct layout_record heap_layout = {
    .format = FORMAT,
    .machine = MACHINE,
    .flags = LAYOUT_VIEWS,
    .page_size = PAGE,
    .heap_base = VIEWS,
    .heap_size = HEAP_LIMIT,
    .tag_shift = VERSION_SHIFT,
    .tag_bits = VERSION_BITS,
    .pointer_bits = POINTER_BITS,
    .pc_bits = PC_BITS,
    .line_size = LINE,
    .unit = UNIT,
    .region = REGION,
    .state = STATE,
    .state_size = STATE_SIZE,
    .dispatch = DISPATCH,
    .dispatch_size = SHADOW - DISPATCH,
    .shadow = SHADOW,
};
_Static_assert(sizeof *header <= LAYOUT_OFFSET, "the layout follows the header");

// The variable is changed where it lies, so that children inherit this pid.
static void become_only_process(char *text)
{
    settings.only_pid = sys(getpid);
    text += 2 * offsetof(struct settings, only_pid);
    for (u32 i = 0; i < 2 * sizeof settings.only_pid; i++)
        text[i ^ 1] = "0123456789abcdef"[settings.only_pid >> 4 * i & 15];
}

bool read_settings(char **environment)
{
    static char decoded[sizeof settings + 3 * PAGE];
    const char *text = NULL;
    for (; *environment && !text; environment++)
        text = after_prefix(*environment, SETTINGS_VARIABLE "=");
    u64 size = text ? text_length(text) / 2 : 0;
    if (size <= sizeof settings || size > sizeof decoded - 3)
        return false;
    for (u64 i = 0; i < size; i++)
        decoded[i] = hex_digit(text[2 * i]) << 4 | hex_digit(text[2 * i + 1]);
    copy_bytes(&settings, decoded, sizeof settings);
    if (settings.only_pid == FIRST_PROCESS)
        become_only_process((char *)text);
    settings.frames = min(settings.frames, MAX_FRAMES);
    run_directory = decoded + sizeof settings;
    cache_prefix = run_directory + text_length(run_directory) + 1;
    only_programs = cache_prefix + text_length(cache_prefix) + 1;
    return text_length(run_directory) < PAGE - 128 && text_length(cache_prefix) < PAGE - 128;
}

static long reserve(u64 address, u64 size, int protection)
{
    long result = map_memory(address, size, protection, PRIVATE_MEMORY | MAP_FIXED_NOREPLACE);
    if (failed(result))
        return result;
    if ((u64)result != address) { // a kernel before 4.17 takes the address as a hint
        sys(munmap, result, size);
        return -EEXIST;
    }
    // The first page stays as it is, so that nothing can grow down from it.
    map_memory(address + PAGE, size - PAGE, protection, RESERVED_MEMORY | MAP_FIXED);
    sys(madvise, address, size, MADV_DONTDUMP);
    return 0;
}

// The check table's index is 256 * (16 + pointer version + ENTRY_BIAS - line version), plus
// ENTRY_REACH and the number of bytes by which the access ends past the valid ones. Rows 16 to 47
// are the ones that a heap pointer can give, entry 0 included; other addresses fall outside.
static void fill_check_table(void)
{
    u8 *table = (u8 *)CHECK_TABLE;
    u64 first_row = VIEWS >> VERSION_SHIFT;
    fill_bytes(table + 256 * first_row, 1, 256 * 32);
    fill_bytes(table + 256 * (first_row + ENTRY_BIAS), 0, ENTRY_REACH + 1);
}

long reserve_state(void)
{
    long result;
    if ((result = reserve(STATE, STATE_SIZE, PROT_NONE)) ||
        (result = reserve(VIEWS, VIEWS_END - VIEWS, PROT_NONE)) ||
        (result = reserve(DISPATCH, SHADOW + SHADOW_SIZE - DISPATCH, PROT_READ)) ||
        (result = sys(mprotect, DISPATCH, SHADOW - DISPATCH, READ_WRITE)) ||
        (result = sys(mprotect, STATE, SPANS - STATE, READ_WRITE))) {
        return result;
    }
    sys(madvise, STATE, ERROR_COUNTS - STATE + round_up(MAX_ERRORS * sizeof(u64), PAGE),
        MADV_DODUMP);
    fill_check_table();
    *dispatch = (struct dispatch_table){LINE_MASK, TAG_MASK, PLAIN_TAG_MASK, 0};

    if (!arena_take(&span_arena, SPAN_STRIDE) || !arena_take(&stack_arena, STACK_ALIGN) ||
        !arena_take(&module_arena, sizeof(struct module))) {
        return -ENOMEM;
    }
    *(struct layout_record *)(STATE + LAYOUT_OFFSET) = heap_layout;
    *header = (struct header){
        .magic = STATE_MAGIC,
        .format = FORMAT,
        .seed = settings.seed,
        .shadow = SHADOW,
        .units = UNITS,
        .spans = SPANS,
        .span_count = 1,
        .span_stride = SPAN_STRIDE,
        .stacks = STACKS,
        .stacks_used = STACK_ALIGN,
        .modules = module_arena.start,
        .module_count = 1,
        .journal = journal_arena.start,
        .error_counts = ERROR_COUNTS,
    };
    renew_identity();
    return 0;
}

void renew_identity(void)
{
    header->pid = sys(getpid);
    header->image = scramble(scramble(header->image + monotonic_ns()) + header->pid);
}

void set_state_flag(u32 flag) { fetch_or(&header->flags, flag); }

void turn_checks_off(void)
{
    dispatch->line_mask = dispatch->tag_mask = dispatch->plain_tag_mask = 0;
    set_state_flag(STATE_CHECKS_OFF);
}
