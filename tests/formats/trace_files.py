"""Small files of traces, written byte by byte from the standards and not through the package.

A header is a dictionary from a field's first byte to its value. A trace is a header with the
key ``"samples"``, and perhaps ``"extra"`` for its additional headers.
"""

import struct

import numpy as np

from dolfin_relax.formats.surveys.gathers import GatherFile, read_gathers

SOURCES = np.array([[120.0, 6.0], [330.0, 6.0], [510.0, 6.0]])
RECEIVERS = np.column_stack([np.arange(30.0, 640, 120), np.full(6, 14.0)])
FREQUENCIES = (5.0, 9.0)
WIDTH = 0.025

_CODES = dict.fromkeys([1, 5, 9, 13, 17, 21, 25, *range(37, 69, 4), *range(73, 89, 4)], "i")
_CODES |= dict.fromkeys([*range(181, 201, 4), 205, 225, 3269, 3297, 3529], "i")
_CODES |= dict.fromkeys([115, 117, 3217, 3221], "H")
_CODES |= {3273: "d", 3501: "B", 3502: "B", 3513: "Q", 3521: "Q"}
_DTYPES = {2: "i4", 3: "i2", 5: "f4", 6: "f8", 8: "i1", 9: "i8"}
REVISION_2 = {3501: 2, 3297: 0x01020304}


def arrival(source, receiver):
    return 0.15 + np.hypot(*np.subtract(source, receiver).T).T / 1800


def pulse(times, source, receiver):
    """The slope of a Gaussian, whose spectrum is known."""
    lag = (times - arrival(source, receiver)) / WIDTH
    return -lag * np.exp(-(lag**2) / 2)


def spectra(sources=SOURCES, receivers=RECEIVERS):
    """Of `pulse`, as ``[frequency, receiver, source]``."""
    omega = 2 * np.pi * np.array(FREQUENCIES)[:, None, None]
    times = arrival(sources[None], receivers[:, None] if receivers.ndim == 2 else receivers)
    size = np.sqrt(2 * np.pi) * WIDTH**2 * omega * np.exp(-((omega * WIDTH) ** 2) / 2)
    return -1j * size * np.exp(1j * omega * times)


def heading(bearing, east=412_000, north=5_830_000):
    """The map coordinates of x on a straight line."""
    angle = np.radians(bearing)
    return lambda x: (east + x * np.sin(angle), north + x * np.cos(angle))


def trace(shot, channel, source, receiver, course=None, interval=4000, count=200, delay=0):
    (sx, sy), (gx, gy) = (course(x) if course else (x, 0) for x in (source[0], receiver[0]))
    return {
        **{9: 101 + shot, 13: 1 + channel, 29: 1, 37: receiver[0] - source[0]},
        **{41: -10 * receiver[1], 49: 10 * source[1], 69: -10, 71: -100},
        **{73: 100 * sx, 77: 100 * sy, 81: 100 * gx, 85: 100 * gy},
        **{109: delay, 115: count, 117: interval},
        "samples": pulse(1e-3 * delay + 1e-6 * interval * np.arange(count), source, receiver),
    }


def line(course=None, each_shot=({}, {}, {}), **sampling):
    """Three shots into six stations."""
    return [
        trace(shot, channel, source, receiver, course, **sampling | each_shot[shot])
        for shot, source in enumerate(SOURCES)
        for channel, receiver in enumerate(RECEIVERS)
    ]


def section(course=None, step=30, columns=range(23)):
    """A model whose velocity is 1600 + x + 2z at a step of 30 m."""
    places = [course(step * j) if course else (step * j, 0) for j in columns]
    return [
        {71: -100, 115: 5, 117: 1000 * step, 181: 100 * x, 185: 100 * y}
        | {"samples": 1600.0 + 30 * j + 60 * np.arange(5)}
        for j, (x, y) in zip(columns, places, strict=True)
    ]


def edit(traces, change):
    """With the fields of a dictionary, or of a function of the trace."""
    return [t | (change(t) if callable(change) else change) for t in traces]


def times(factor):
    return lambda t: {"samples": factor * t["samples"]}


def pack(fields, size, order, first=1):
    """A key is a byte, or a byte and a code of `struct`."""
    content = bytearray(size)
    for key, value in fields.items():
        if not isinstance(key, str):
            byte, code = key if isinstance(key, tuple) else (key, _CODES.get(key, "h"))
            value = value if code[-1] in "fds" else round(value)
            struct.pack_into(order + code, content, byte - first, value)
    return bytes(content)


def encode(samples, code, order):
    if code == 1:
        exponents = np.floor(np.log2(np.abs(samples).clip(1e-70)) / 4).astype(int) + 1
        fractions = (np.abs(samples) * 16.0 ** (6 - exponents)).astype(int)
        words = (samples < 0) * 2**31 + (exponents + 64) * 2**24 + fractions
        return np.where(np.abs(samples) < 1e-70, 0, words).astype(order + "u4").tobytes()
    if code == 7:
        cells = samples.round().astype(order + "i4").view("u1").reshape(-1, 4)
        return (cells[:, 1:] if order == ">" else cells[:, :3]).tobytes()
    return (samples if code in (5, 6) else samples.round()).astype(order + _DTYPES[code]).tobytes()


def unix(traces, order=">", code=5):
    return b"".join(
        pack(t, 240, order)
        + b"".join(pack(extra, 240, order) for extra in t.get("extra", ()))
        + encode(t["samples"], code, order)
        for t in traces
    )


def record(text, encoding="cp037"):
    return f"{text:3200}".encode(encoding)


def segy(traces, binary=None, order=">", code=5, before=b"", after=b""):
    """Revision 1, with lengths that may vary."""
    fields = {3217: traces[0][117], 3221: traces[0][115], 3225: code, 3501: 1} | (binary or {})
    header = record("C01 A TEST LINE") + pack(fields, 400, order, 3201)
    return header + before + unix(traces, order, code) + after


def seg2(traces, keywords, order="<"):
    """Each trace is a dictionary of keywords, with ``"samples"``."""

    def strings(entries):
        texts = [f"{k} {v}\0".encode() for k, v in entries.items() if k != "samples"]
        content = b"".join(struct.pack(order + "H", len(text) + 2) + text for text in texts)
        return content + bytes(4 - len(content) % 4 + 4)

    blocks = []
    for t in traces:
        text, count = strings(t), len(t["samples"])
        head = struct.pack(order + "HHIIB19x", 0x4422, 32 + len(text), 4 * count, count, 4)
        blocks.append(head + text + encode(t["samples"], 5, order))
    count, text = len(traces), strings(keywords)
    places = 32 + 4 * count + len(text) + np.cumsum([0, *map(len, blocks[:-1])])
    head = struct.pack(order + "4H6B18x", 0x3A55, 1, 4 * count, count, 1, 0, 0, 1, 10, 0)
    return head + places.astype(order + "u4").tobytes() + text + b"".join(blocks)


def seg2_shot(shot, metres=1.0):
    return [
        {
            "SHOT_SEQUENCE_NUMBER": 101 + shot,
            "SOURCE_LOCATION": f"{SOURCES[shot, 0] / metres} 0 {-SOURCES[shot, 1] / metres}",
            "RECEIVER_LOCATION": f"{receiver[0] / metres} 0 {-receiver[1] / metres}",
            "SAMPLE_INTERVAL": 0.004,
            "DELAY": -0.02,
            "samples": pulse(0.004 * np.arange(200) - 0.02, SOURCES[shot], receiver),
        }
        for receiver in RECEIVERS
    ]


def read(folder, *contents, **settings):
    """The survey in files of these contents."""
    paths = [folder / f"shot_{index}" for index in range(len(contents))]
    for path, content in zip(paths, contents, strict=True):
        path.write_bytes(content)
    return read_gathers(GatherFile(file=paths, frequencies=FREQUENCIES, **settings))


def assert_is_the_line(survey, shift=0, atol=0.011):
    np.testing.assert_allclose(survey.sources, np.add(SOURCES, [shift, 0]), atol=atol, rtol=0)
    np.testing.assert_allclose(survey.receivers, np.add(RECEIVERS, [shift, 0]), atol=atol, rtol=0)
    np.testing.assert_allclose(survey.data, spectra(), rtol=2e-4)
