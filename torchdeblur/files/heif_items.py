"""A HEIF file's items (ISO/IEC 23008-12), so that its depth and gain maps reach a new picture."""

import io
import struct
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

from .boxes import boxes, packed


@dataclass
class Item:
    """Its `properties` are each essential or not, and its `links` name other items by kind."""

    entry: bytes = b""
    data: bytes = b""
    properties: list[tuple[int, bytes]] = field(default_factory=list)
    links: dict[bytes, list[int]] = field(default_factory=dict)


def _reader(data: bytes) -> Any:
    file = io.BytesIO(data)
    return lambda size: int.from_bytes(file.read(size))


def _items(data: bytes) -> tuple[int, dict[int, Item], dict[bytes, bytes]]:
    """The primary one's number, all of them, and the boxes that describe them."""
    meta, items = dict(boxes(dict(boxes(data))[b"meta"][4:])), defaultdict[int, Item](Item)
    for _, body in boxes(meta[b"iinf"][8 if meta[b"iinf"][0] else 6 :]):
        end = 6 if body[0] == 2 else 8
        items[int.from_bytes(body[4:end])].entry = body[1:4] + body[end:]
    for kind, body in boxes((links := meta.get(b"iref", bytes(4)))[4:]):
        take, size = _reader(body), 4 if links[0] else 2
        item = items[take(size)]
        item.links[kind] = [take(size) for _ in range(take(2))]
    described = dict(boxes(meta[b"iprp"]))
    known, take = [packed(box) for box in boxes(described[b"ipco"])], _reader(described[b"ipma"])
    size, bits = 4 if take(1) else 2, 15 if take(3) & 1 else 7
    for _ in range(take(4)):
        item, codes = items[take(size)], [take(bits // 7) for _ in range(take(1))]
        item.properties = [(code >> bits, known[code % 2**bits - 1]) for code in codes if code]
    take = _reader(meta[b"iloc"])
    version, (offset, length), (base, index) = (
        take(4) >> 24,
        divmod(take(1), 16),
        divmod(take(1), 16),
    )
    for _ in range(take(size := 4 if version == 2 else 2)):
        item, source = items[take(size)], meta[b"idat"] if version and take(2) else data
        _, start = take(2), take(base)
        for _ in range(take(2)):
            _, first = take(index * bool(version)), start + take(offset)
            item.data += source[first : first + take(length)]
    return int.from_bytes(meta[b"pitm"][4:]), dict(items), meta


def maps_of(data: bytes) -> Any:
    """All but the primary image, its tiles, its alpha and what is written anew with it."""
    primary, items, meta = _items(data)
    gone = {primary}
    for number, item in items.items():
        is_alpha = any(b"auxid:1\0" in x or b":alpha\0" in x for _, x in item.properties)
        if is_alpha or primary in item.links.get(b"thmb", []) + item.links.get(b"cdsc", []):
            gone.add(number)
    gone.update(*[items[number].links.get(b"dimg", []) for number in gone])
    rest = {number: item for number, item in items.items() if number not in gone}
    return rest and (primary, rest, meta.get(b"grpl"), dict(boxes(data))[b"ftyp"])


def with_maps(data: bytes, maps: Any) -> bytes:
    """A file of one image, with those of another. Each has its own turn, so they still agree."""
    (own, new, meta), (primary, items, groups, brands) = _items(data), maps
    numbers = {n: primary if n == own else max(primary, *items) + n for n in new}
    for item in new.values():
        item.links = {kind: [numbers[n] for n in to] for kind, to in item.links.items()}
    items = dict(sorted((items | {numbers[n]: item for n, item in new.items()}).items()))
    known = list(dict.fromkeys(box for item in items.values() for _, box in item.properties))
    entries, links, marks, places = [], [], b"", b""
    for n, item in items.items():
        entries.append((b"infe", b"\2" + item.entry[:3] + n.to_bytes(2) + item.entry[3:]))
        links += [
            (k, struct.pack(f">{len(to) + 2}H", n, len(to), *to)) for k, to in item.links.items()
        ]
        codes = [essential << 15 | known.index(box) + 1 for essential, box in item.properties]
        marks += struct.pack(f">HB{len(codes)}H", n, len(codes), *codes)
    count = len(items).to_bytes(2)
    described = packed((b"ipco", b"".join(known)), (b"ipma", b"\0\0\0\1\0\0" + count + marks))
    parts = [(b"hdlr", meta[b"hdlr"]), (b"pitm", primary.to_bytes(6)), (b"iprp", described)]
    parts += [(b"iinf", bytes(4) + count + packed(*entries)), (b"iref", bytes(4) + packed(*links))]
    body = bytes(4) + packed(*parts, *[(b"grpl", groups)] * bool(groups))
    # The data follow the headers of four boxes, and the table of places.
    start = len(brands) + len(body) + 14 * len(items) + 40
    for n, item in items.items():
        places += struct.pack(">3H2I", n, 0, 1, start, len(item.data))
        start += len(item.data)
    body += packed((b"iloc", b"\0\0\0\0\x44\0" + count + places))
    return packed(
        (b"ftyp", brands), (b"meta", body), (b"mdat", b"".join(x.data for x in items.values()))
    )
