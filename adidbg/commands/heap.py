"""`adi heap`: lists and groups blocks."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import cache
from itertools import chain

from adidbg.abi.state import MAX_HEAP, VERSION_FIRST, VERSION_LAST
from adidbg.commands.command import JSON, Answer, Arguments, Command, Option, parse_number
from adidbg.commands.context import Context
from adidbg.commands.roots import objects_of
from adidbg.errors import AdidbgError
from adidbg.heap.explain import StackById, describe_block
from adidbg.heap.queries import Filter, Group, Selection
from adidbg.heap.sites import is_from, matches
from adidbg.model import Block, BlockType, Frame, Stack
from adidbg.render.json import Object, site_json
from adidbg.render.text import frame_text, short_type, type_text
from adidbg.render.words import counted

LISTED = 40
# A walk for the types of the listed blocks takes so many steps, and siblings tell the rest.
_STEPS, _STEPS_A_BLOCK = 60_000, 8

FREED = Option("--freed", "freed blocks whose memory has not been used again")
SIZE = Option("--size", "blocks of N bytes, or in a range: 16..64, 1000.., ..8", "N")
SITE = Option(
    "--site", "blocks allocated in a function, FILE or FILE:LINE; * is a wildcard", "SITE"
)
COLOR = Option("--color", "blocks of one version", "V")
SINCE = Option("--since", "blocks allocated after block N", "#N")
TYPE = Option("--type", "blocks of a type; * is a wildcard", "TYPE")
BY = Option(
    "--by",
    "add the blocks up by site, size, color or type",
    "WHAT",
    ("site", "size", "color", "type"),
)
LIMIT = Option(
    "--limit", f"the newest N, or largest groups; default {LISTED}, and all in JSON", "N"
)

Key = Stack | Frame | int | str | None


def _block_lines(blocks: list[Block], older: int) -> Iterator[str]:
    if blocks:
        yield f"{'block':>9}  {'address':<13}  {'size':>10}  version  state  site"
    for block in blocks:
        yield (
            f"{f'#{block.serial}':>9}  {block.address:#x}  {block.size:>10,}"
            f"  {block.version:>7}  {block.state:<5}"
            f"  {frame_text(block.origin) if block.origin else '?'}"
            + (f"  [{type_text(block)}]" if block.type else "")
        )
    if older:
        yield f"and {counted(older, 'older block')}; --limit N lists more"


def _block_json(block: Block) -> Object:
    return {
        "serial": block.serial,
        "address": hex(block.address),
        "size": block.size,
        "version": block.version,
        "state": block.state,
        **site_json(block.allocated),
        "moved_to": block.moved_to,
        "type": block.type,
        "type_guess": block.type_guess,
    }


def _group_lines(
    groups: list[Group[Key]], by: str, smaller: int, guessed: Counter[Key]
) -> Iterator[str]:
    if groups:
        yield f"{'bytes':>14}  {'blocks':>10}  {by}"
    for group in groups:
        key = "?" if group.key is None else group.key
        name = frame_text(key) if isinstance(key, Frame) else short_type(str(key))
        if guesses := guessed[key]:
            name += ", a guess" + f" for {guesses:,} of them" * (guesses < group.blocks)
        yield f"{group.size:>14,}  {group.blocks:>10,}  {name}"
    if smaller:
        yield f"and {counted(smaller, 'smaller group')}; --limit N lists more"


def _group_json(group: Group[Key], by: str, guessed: Counter[Key]) -> Object:
    stack = group.key if isinstance(group.key, Stack) else None
    key = site_json(stack) if by == "site" else {by: group.key}
    guesses = {"guessed": guessed[group.key]} if by == "type" else {}
    return {**key, "blocks": group.blocks, "bytes": group.size, **guesses}


def _with_totals(selection: Selection, lines: Iterator[str], fields: Object) -> Answer:
    live_blocks, live_bytes = selection.live_blocks, selection.live_bytes
    blocks, size = len(selection.slots), selection.size
    text = f"{counted(live_blocks, 'live block')}, {counted(live_bytes, 'byte')}"
    if (blocks, size) != (live_blocks, live_bytes):
        text += f"; chosen: {counted(blocks, 'block')}, {counted(size, 'byte')}"
    totals: Object = {"live_blocks": live_blocks, "live_bytes": live_bytes}
    totals |= {"chosen_blocks": blocks, "chosen_bytes": size}
    return Answer(chain([text], lines), totals | fields)


def size_range(text: str) -> range:
    low, dots, high = text.partition("..")
    if not dots or not (low or high):
        low = high = text or "nothing"
    first = parse_number(low or "0", SIZE.name)
    last = parse_number(high, SIZE.name) if high else max(first, MAX_HEAP)
    if first > last:
        raise AdidbgError(f"--size {text} is an empty range", "put the smaller size first")
    return range(first, last + 1)


def _sites(stacks: StackById, *, with_wrapper: bool) -> Callable[[int], Key]:
    """By stack id. Calls on one line of source are one site."""

    def plain(frame: Frame) -> Frame:
        return frame._replace(pc=0, offset=None, inlined=False) if frame.line else frame

    @cache
    def site(stack_id: int) -> Key:
        stack = stacks(stack_id)
        if stack is None or stack.origin is None:
            return None
        if with_wrapper:
            return Stack(tuple(plain(each) for each in (stack.site, stack.caller) if each))
        return plain(stack.origin)

    return site


def _filter(arguments: Arguments, stacks: StackById) -> Filter:
    version, pattern = arguments.number(COLOR), arguments.text(SITE)
    if version is not None and not VERSION_FIRST <= version <= VERSION_LAST:
        raise AdidbgError(
            f"no block has version {version}", f"give one from {VERSION_FIRST} to {VERSION_LAST}"
        )
    sizes, since = arguments.text(SIZE), arguments.text(SINCE)
    return Filter(
        freed=FREED in arguments,
        sizes=None if sizes is None else size_range(sizes),
        version=version,
        since=0 if since is None else parse_number(since.removeprefix("#"), SINCE.name),
        stack=None if pattern is None else lambda stack_id: is_from(stacks(stack_id), pattern),
    )


def _types(context: Context, selection: Selection) -> dict[int, BlockType | None]:
    """By slot."""
    index, slots = selection.index, selection.slots
    objects = objects_of(context, index.heap)
    starts = list(map(index.pointers().__getitem__, slots))
    objects.reach(starts)
    if slots and not index.live[slots[0]]:
        return {slot: objects.type_of(index.block(slot)) for slot in slots}
    return dict(zip(slots, objects.types_at(starts), strict=True))


def _is_of(found: BlockType | None, pattern: str) -> bool:
    """C's `struct` may be written before a name."""
    return found is not None and matches(found.name, pattern.removeprefix("struct "))


def run(context: Context, arguments: Arguments) -> Answer:
    limit = arguments.limit(LIMIT, LISTED)
    heap = context.heap()
    stacks = context.stacks(heap)
    site = _sites(stacks, with_wrapper=JSON in arguments)
    selection = Selection(heap, _filter(arguments, stacks))
    index = selection.index
    by, pattern = arguments.text(BY), arguments.text(TYPE)
    types = _types(context, selection) if pattern is not None or by == "type" else {}
    if pattern is not None:
        selection.keep(types.get, cache(lambda found: _is_of(found, pattern)))
    if by is None:
        slots = selection.newest(limit)
        if pattern is None:
            budget = max(_STEPS, _STEPS_A_BLOCK * len(slots))
            blocks = objects_of(context, heap, budget).described(map(index.block, slots))
        else:
            blocks = [describe_block(index.block(n), stacks).with_type(types[n]) for n in slots]
        older = len(selection.slots) - len(blocks)
        fields: Object = {"omitted": older, "blocks": list(map(_block_json, blocks))}
        return _with_totals(selection, _block_lines(blocks, older), fields)
    stack_ids = index.column("allocated") if by == "site" else []
    keys: dict[str, Callable[[int], Key]] = {
        "site": lambda slot: site(stack_ids[slot]),
        "size": index.sizes.__getitem__,
        "color": index.versions.__getitem__,
        "type": lambda slot: (found := types[slot]) and found.name,
    }
    groups = selection.groups(keys[by])
    shown = groups[:limit]
    smaller = len(groups) - len(shown)
    chosen = map(types.__getitem__, selection.slots if by == "type" else ())
    guessed = Counter[Key](each.name for each in chosen if each and each.guess)
    fields = {"omitted": smaller, "groups": [_group_json(each, by, guessed) for each in shown]}
    return _with_totals(selection, _group_lines(shown, by, smaller, guessed), fields)


COMMAND = Command(
    name="heap",
    summary="List the heap's blocks, or add them up.",
    details=(
        "Gives the totals, then each block with its tagged address and allocation site, and its\n"
        "type where a vtable, a pointer to it or a block from the same site tells. A block\n"
        "must pass every filter."
    ),
    example="adi heap --since #100 --by site",
    run=run,
    options=(FREED, SIZE, SITE, COLOR, SINCE, TYPE, BY, LIMIT),
    walks_heap=True,
)
