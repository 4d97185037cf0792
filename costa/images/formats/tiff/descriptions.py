"""The descriptions in which ImageJ, OME and tifffile state a stack's axes and sizes, for the restored file."""

import json
import re
from typing import Any
from xml.sax.saxutils import escape, quoteattr

from costa.images.formats.tiff.ome import is_ome, own_files, pixel_type
from costa.images.metadata import printable
from costa.images.stack import Frame, Stack

_PIXELS = re.compile(rb"<(?:\w+:)?Pixels\s[^>]*>")
_PYRAMID = re.compile(rb"(?s)<((?:\w+:)?MapAnnotation)\s[^>]*/PyramidResolution[^>]*>.*?</\1>")
_FILE = re.compile(rb"<((?:\w+:)?UUID)\b([^>]*)>([^<]*)</\1>")


def has_axes(description: bytes) -> bool:
    return description.startswith(b"ImageJ=") or is_ome(description) or is_shaped(description)


def is_shaped(description: bytes) -> bool:
    return _shaped(description) is not None


def new_description(stack: Stack) -> bytes:
    """The shape of a uniform stack, as tifffile reads it."""
    frame, arrangement = stack.frames[0], stack.arrangement
    facts: dict[str, Any] = {"shape": [*arrangement.shape, *page_shape(frame)]}
    if arrangement.axes:
        facts["axes"] = arrangement.axes + (
            "YX" if frame.samples.shape[2] == 1 else "SYX" if is_planar(frame) else "YXS"
        )
    return json.dumps(facts).encode()


def is_planar(frame: Frame) -> bool:
    metadata = frame.metadata
    planar = metadata.tiff.planar if metadata.tiff else metadata.layout == "CHW" and len(metadata.parts) > 1
    return planar and frame.samples.shape[2] > 1


def page_shape(frame: Frame) -> tuple[int, ...]:
    height, width, count = frame.samples.shape
    return (height, width) if count == 1 else (count, height, width) if is_planar(frame) else (height, width, count)


def updated_description(description: bytes, frame: Frame, stack: Stack, name: str) -> bytes | None:
    """For a page of the file called `name`; None if it no longer fits."""
    if description.startswith(b"ImageJ="):
        x, y = frame.metadata.zoom
        description = _imagej_region(description, stack) if frame.metadata.origin else description
        return _scaled(_scaled(description, rb"(?m)^(xorigin=)", x), rb"(?m)^(yorigin=)", y)
    if frame.metadata.origin and has_axes(description):
        return None
    if is_ome(description):
        # The XML of a companion file would name the input.
        return None if re.search(rb"<(\w+:)?BinaryOnly", description) else _ome(description, stack, name)
    if (facts := _shaped(description)) is not None:
        return _reshaped(facts, frame)
    return None if description.startswith(b"shape=") else description


def _imagej_region(description: bytes, stack: Stack) -> bytes:
    """ImageJ's origin is the pixel at which its coordinates are zero."""
    facts = dict(line.partition("=")[::2] for line in description.decode("latin-1").splitlines())
    for axis, start in zip("xyz", stack.frames[0].metadata.origin or (), strict=True):
        facts[f"{axis}origin"] = f"{float(facts.get(f'{axis}origin', 0)) - start:.15g}"
    lengths = dict(zip(stack.arrangement.axes, stack.arrangement.shape, strict=False))
    counts = {"channels": lengths.get("C"), "slices": lengths.get("Z"), "frames": lengths.get("T")}
    facts |= {key: str(n) for key, n in (counts | {"images": len(stack.frames)}).items() if n and key in facts}
    return "".join(f"{key}={value}\n" for key, value in facts.items()).encode("latin-1")


def _scaled(text: bytes, start: bytes, factor: float, form: bytes = b"%.15g") -> bytes:
    """Multiply the numbers that follow the group `start`."""
    if factor == 1:
        return text
    number = rb"([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)"
    return re.sub(start + number, lambda match: match[1] + form % (float(match[2]) * factor), text)


def _ome(xml: bytes, stack: Stack, name: str) -> bytes:
    """Edited as text, so that every annotation and namespace stays as it is."""
    frames = iter([series.frames[0] for series in stack.series])

    def resized(pixels: re.Match[bytes]) -> bytes:
        frame, tag = next(frames, stack.frames[0]), pixels[0]
        for axis, zoom in zip((b"X", b"Y"), frame.metadata.zoom, strict=True):
            tag = _scaled(tag, rb"""(\sSize%s\s*=\s*["'])""" % axis, zoom, b"%.0f")
            tag = _scaled(tag, rb"""(\sPhysicalSize%s\s*=\s*["'])""" % axis, 1 / zoom)
        kind = pixel_type(frame.samples.dtype).encode()
        if re.search(rb"""\sType\s*=\s*["']%s["']""" % kind, tag):
            return tag
        tag = re.sub(rb"""\sSignificantBits\s*=\s*["']\d*["']""", b"", tag)
        return re.sub(rb"""(\sType\s*=\s*["'])[\w-]*""", rb"\g<1>" + kind, tag)

    tiff = stack.frames[0].metadata.tiff
    own = {uuid for (_, uuid), is_own in own_files(xml, tiff.file_name if tiff else "").items() if is_own}

    def renamed(file: re.Match[bytes]) -> bytes:
        """Under its old name, a reader would take the pixels from the input."""
        if file[3].strip().decode(errors="replace") not in own:
            return file[0]
        return b"<%s FileName=%s>%s</%s>" % (file[1], quoteattr(printable(name)).encode(), file[3], file[1])

    for note in _PYRAMID.finditer(xml):  # The reduced copies that it lists are left out.
        if identity := re.search(rb"""\sID\s*=\s*(["'][^"']*["'])""", note[0]):
            xml = re.sub(rb"<((?:\w+:)?AnnotationRef)\s+ID=%s\s*(?:/>|></\1>)" % re.escape(identity[1]), b"", xml)
    return _FILE.sub(renamed, _PIXELS.sub(resized, _PYRAMID.sub(b"", xml)))


def with_creator(description: bytes, provenance: str) -> bytes:
    """OME-XML's Creator, after whatever made the input."""
    root = re.search(rb"""<(?:\w+:)?OME(?:\s+[\w:.-]+\s*=\s*(?:"[^"]*"|'[^']*'))*""", description)
    if not (provenance and root and is_ome(description)):
        return description
    own = escape(provenance, {'"': "&quot;", "'": "&apos;", "\n": "&#10;"}).encode("ascii", "xmlcharrefreplace")
    if old := re.search(rb"""\sCreator\s*=\s*(?:"[^"]*|'[^']*)""", root[0]):
        return description[: root.start() + old.end()] + b"; " + own + description[root.start() + old.end() :]
    return description[: root.end()] + b' Creator="%s"' % own + description[root.end() :]


def _shaped(description: bytes) -> dict[str, Any] | None:
    try:
        facts = json.loads(description) if description.startswith(b"{") else None
    except (ValueError, RecursionError):
        return None
    return facts if isinstance(facts, dict) and isinstance(facts.get("shape"), list) else None


def _reshaped(facts: dict[str, Any], frame: Frame) -> bytes | None:
    new, metadata = list(page_shape(frame)), frame.metadata
    old, row = new.copy(), int(is_planar(frame))
    size = [round(length / zoom) for length, zoom in zip(frame.samples.shape[:2], metadata.zoom[::-1], strict=True)]
    old[row : row + 2] = size[::-1] if metadata.transposed else size
    shape = facts["shape"]
    for end in (len(shape), len(shape) - (shape[-1:] == [1])):
        if end >= len(old) and shape[end - len(old) : end] == old:
            facts.pop("truncated", None)
            return json.dumps(facts | {"shape": shape[: end - len(old)] + new + shape[end:]}).encode()
    return None
