"""Gathers with any legal mixture of headers give the same survey."""

import numpy as np
from formats.trace_files import (
    RECEIVERS,
    REVISION_2,
    SOURCES,
    assert_is_the_line,
    heading,
    read,
    record,
    segy,
    trace,
)
from hypothesis import given, settings
from hypothesis import strategies as st


def random_file(rng, shots, course):
    """Every choice is one that the standard leaves to the writer."""

    def choose(*options):
        return options[rng.integers(len(options))]

    revision, code = choose(0, 1, 2), choose(1, 2, 5, 6, 7, 9)
    metres, polarity, fixed = choose(1, 0.3048), choose(0, 1, 2), choose(0, 1)
    extension = revision == 2 and choose(False, True)
    usual = {"interval": choose(2500, 4000, *[3906.25] * (revision == 2)), "count": 330}
    traces = []
    for shot in shots:
        sampling = usual
        if not fixed and len(shots) > 1 and shot != shots[0]:
            sampling = {"interval": choose(3000, 5000), "count": rng.integers(280, 340)}
        for channel, receiver in enumerate(RECEIVERS):
            delay = rng.integers(-30, 10) + choose(0, 0.5 * (revision > 0))
            t = trace(shot, channel, SOURCES[shot], receiver, course, delay=delay, **sampling)
            t |= {29: choose(0, 1, 11), 89: choose(0, 1), 37: choose(0, t[37] / metres)}
            if delay % 1:
                t |= {109: 10 * delay, 215: -10}
            t |= {byte: t[byte] / metres for byte in (73, 77, 81, 85)}
            t |= {41: 100 * t[41] / metres, 49: 100 * t[49] / metres, 69: -1000}
            if extension:
                wide = {(97 + 8 * i, "d"): t[73 + 4 * i] / 100 for i in range(4)}
                t |= {73: 0, 81: 0, "extra": [wide | {(233, "8s"): b"SEG00001"}]}
            scale = -1 if polarity == 1 else 1
            if revision and choose(False, True):
                t |= {205: (mantissa := rng.integers(10, 40)), 209: -1, 211: 1}
                scale *= mantissa / 10
            if code in (2, 7, 9):
                t[169] = rng.integers(20, 23)
                scale *= 2.0 ** -t[169]
            traces.append(t | {"samples": t["samples"] / scale})
            if choose(False, False, True):
                traces.append(t | {29: choose(6, 9, 12, 14), "samples": 5 + t["samples"]})

    binary = {3501: revision, 3255: 1 if metres == 1 else 2, 3257: polarity, 3503: fixed}
    before = after = b""
    if revision and (count := choose(0, 1, 2)):
        before = record("((A: B))", choose("ascii", "cp037")) * (count - 1)
        before += record("((SEG: EndText))")
        binary[3505] = choose(count, -1)
    if revision == 2:
        after = record("((A: C))") * (count := choose(0, 1, 2))
        binary |= REVISION_2 | {3502: 1, 3507: extension, 3273: usual["interval"], 3529: count}
        binary |= {3513: choose(0, len(traces)), 3521: choose(0, 3600 + len(before))}
    return segy(traces, binary, choose(">", "<"), code, before, after)


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    files=st.sampled_from([[[0, 1, 2]], [[0], [1], [2]], [[0, 1], [2]]]),
    bearing=st.none() | st.floats(-44, 85).filter(lambda angle: abs(angle) > 1),
)
def test_random_legal_headers(tmp_path_factory, seed, files, bearing):
    rng = np.random.default_rng(seed)
    course = None if bearing is None else heading(bearing)
    # Feet and metres round a station differently, so it would be two across the files.
    state = rng.integers(2**32)
    contents = [random_file(np.random.default_rng(state), shots, course) for shots in files]
    survey = read(tmp_path_factory.mktemp("line"), *contents)
    assert_is_the_line(survey, 0 if bearing is None else -30, atol=0.02)
    assert survey.shot_numbers.tolist() == [101, 102, 103]
