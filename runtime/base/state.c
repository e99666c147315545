// Reads the settings, and chooses the address map and reserves it.
#include "base/state.h"

struct settings settings;
const char *run_directory, *cache_prefix, *only_programs, *skipped_programs;

struct header *header;

struct arena span_arena = {.at = SPANS_AT, .size = MAX_SPANS * SPAN_STRIDE};
struct arena stack_arena = {.at = STACKS_AT, .size = (1UL << 23) * STACK_ALIGN};
struct arena module_arena = {.at = MODULES_AT, .size = MAX_MODULES * sizeof(struct module)};
struct arena journal_arena = {.at = JOURNAL_AT, .size = 128 * MIB};
struct arena spare_arena = {.at = SPARE_ARENA_AT, .size = MARK_TABLES_AT - SPARE_ARENA_AT};
struct arena record_arena = {.at = SLOT_RECORDS_AT, .size = STATE_SIZE - SLOT_RECORDS_AT};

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
    static char decoded[sizeof settings + 4 * PATH_SIZE];
    const char *text = NULL;
    for (; *environment && !text; environment++)
        text = after_prefix(*environment, SETTINGS_VARIABLE "=");
    u64 size = text ? text_length(text) / 2 : 0;
    if (size <= sizeof settings || size > sizeof decoded - 4)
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
    skipped_programs = only_programs + text_length(only_programs) + 1;
    return text_length(run_directory) < PATH_SIZE - 128 &&
           text_length(cache_prefix) < PATH_SIZE - 128;
}

static long reserve(u64 address, u64 size)
{
    long result = map_memory(address, size, PROT_NONE, PRIVATE_MEMORY | MAP_FIXED_NOREPLACE);
    if (failed(result))
        return result;
    if ((u64)result != address) { // a kernel before 4.17 takes the address as a hint
        sys(munmap, result, size);
        return -EEXIST;
    }
    // The first page stays as it is, so that nothing can grow down from it.
    map_memory(address + PAGE, size - PAGE, PROT_NONE, RESERVED_MEMORY | MAP_FIXED);
    sys(madvise, address, size, MADV_DONTDUMP);
    return 0;
}

#if HAS_VIEWS
static long choose_map(void)
{
    static const u64 places[] = PLACES;
    long result = -EEXIST;
    for (u32 i = 0; i < COUNT_OF(places) && result == -EEXIST; i++) {
        struct header *place = (struct header *)(places[i] - STATE_SIZE);
        result = reserve((u64)place, STATE_SIZE + VIEWS_SIZE);
        if (!result) {
            header = place;
            views_start = places[i];
        } else if (readable((u64)place, sizeof *place) && place->magic == STATE_MAGIC) {
            return -EALREADY;
        }
    }
    return result;
}
#else
static long choose_map(void)
{
    struct header *place = (struct header *)STATE_ADDRESS;
    long result = reserve(STATE_ADDRESS, VIEWS_END - STATE_ADDRESS);
    if (!result)
        header = place;
    else if (readable(STATE_ADDRESS, sizeof *place) && place->magic == STATE_MAGIC)
        return -EALREADY;
    return result;
}
#endif

// The check table has rows of 256 bytes. A check's row is the top of its pointer, which ends with
// the version, plus ENTRY_BIAS less the line's version; or plus nothing if the line has no entry.
// Its column is ENTRY_REACH plus the number of bytes by which the access ends past the valid ones.
// Other memory than the heap has rows of its own, unless it is both near the views and, modulo
// 2 * HEAP_LIMIT, on a line that has an entry.
static void fill_check_table(u8 failing)
{
    u8 *blank = (u8 *)CHECK_TABLE + 256 * (VIEWS >> VERSION_SHIFT);
    u8 *matching = blank + 256 * ENTRY_BIAS;
    fill_bytes(blank, failing, 256 * VIEW_COUNT);
    fill_bytes(matching - 256 * (VIEW_COUNT - 1), failing, 256 * (VIEW_COUNT - 1));
    fill_bytes(matching + ENTRY_REACH + 1, failing, 256 * VIEW_COUNT - ENTRY_REACH - 1);
    if (header->mark_tables)
        copy_bytes((u8 *)STATE + SECOND_CHECK_TABLE_AT, (u8 *)CHECK_TABLE, CHECK_TABLE_SIZE);
}

void turn_checks_on(void)
{
    if (HAS_CHECK_TABLE)
        fill_check_table(0xff); // read as a line's entry, this leads past every row that fails
    header->flags &= ~STATE_CHECKS_OFF;
}

void turn_checks_off(void)
{
    if (HAS_CHECK_TABLE)
        fill_check_table(0);
    set_state_flag(STATE_CHECKS_OFF);
}

static void describe_layout(void)
{
    heap_layout = (struct layout_record){
        .format = FORMAT,
        .machine = MACHINE,
        .flags = HAS_VIEWS ? LAYOUT_VIEWS : 0,
        .page_size = PAGE,
        .heap_base = tagged(0, 0),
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
        .dispatch = STATE + DISPATCH_AT,
        .dispatch_size = CHECK_TABLE_AT + CHECK_TABLE_SIZE - DISPATCH_AT,
        .shadow = SHADOW,
    };
}

long reserve_state(void)
{
    long result;
    if ((result = choose_map()) || (result = sys(mprotect, STATE, SPANS_AT, READ_WRITE)))
        return result;
    describe_layout();
    if ((result = sys(mprotect, CHECK_TABLE, CHECKED_SIZE, PROT_READ)) ||
        (result = sys(mprotect, heap_layout.dispatch & -PAGE,
                      heap_layout.dispatch % PAGE + heap_layout.dispatch_size, READ_WRITE))) {
        return result;
    }
    sys(madvise, STATE, ERROR_COUNTS_AT + round_up(MAX_ERRORS * sizeof(u64), PAGE), MADV_DODUMP);
    for (u32 n = 0; HAS_CHECK_TABLE && n < 256; n++)
        ((u8 *)CHECK_TABLE + LINE_OFFSETS_AT)[n] = n % LINE;

    if (!arena_take(&span_arena, SPAN_STRIDE) || !arena_take(&stack_arena, STACK_ALIGN) ||
        !arena_take(&module_arena, sizeof(struct module))) {
        return -ENOMEM;
    }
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
        .modules = STATE + MODULES_AT,
        .module_count = 1,
        .journal = STATE + JOURNAL_AT,
        .error_counts = STATE + ERROR_COUNTS_AT,
    };
    turn_checks_on();
    renew_identity();
    return 0;
}

void renew_identity(void)
{
    header->pid = sys(getpid);
    header->image = scramble(scramble(header->image + monotonic_ns()) + header->pid);
}

void set_state_flag(u32 flag) { fetch_or(&header->flags, flag); }
